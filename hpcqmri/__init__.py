"""Quantitative MRI."""
