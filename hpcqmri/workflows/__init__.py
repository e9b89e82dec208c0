"""One workflow for each command: the only layer that joins files, physics and tasks."""
