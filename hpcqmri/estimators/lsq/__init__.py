"""Likelihood estimators: local fits, alone or with a spatial penalty."""
