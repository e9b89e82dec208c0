"""Files in and out: text, NIfTI, zarr and BIDS."""
