"""Reading a subject once: its mask, noise and plan are surveyed, and its voxels stored in chunks."""
