"""Cramér-Rao bounds, design criteria and local searches."""
