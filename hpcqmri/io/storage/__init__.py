"""Our own files: atomic writes, zarr stores and fingerprints."""
