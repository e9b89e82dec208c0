"""Objects made in code, to simulate scans of."""
