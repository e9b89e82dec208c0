"""From a job to simulated images."""
