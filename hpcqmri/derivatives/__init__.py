"""The stored format of an output folder: its layout, records, sidecars and summary."""
