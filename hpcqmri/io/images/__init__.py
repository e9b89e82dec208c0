"""Image formats and their metadata."""
