"""Calibration as tasks. Each kind writes a NIfTI file that a job can name, with a sidecar."""
