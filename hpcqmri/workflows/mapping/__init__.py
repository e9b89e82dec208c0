"""From a job to maps."""
