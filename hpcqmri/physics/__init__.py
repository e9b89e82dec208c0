"""Sequences, tissues and the signal they give; priors; noise."""
