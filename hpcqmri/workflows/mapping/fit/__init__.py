"""Fitting one chunk."""
