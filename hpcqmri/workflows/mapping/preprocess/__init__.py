"""Running the whole-volume steps that come before ingest."""
