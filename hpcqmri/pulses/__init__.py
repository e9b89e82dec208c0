"""RF pulses designed for the steady state of a train (Nataraj 2018, appendix B)."""
