"""T2 spectra by non-negative least squares."""
