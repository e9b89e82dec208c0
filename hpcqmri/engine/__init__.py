"""Plans, task graphs, resume, and the back ends that run them."""
