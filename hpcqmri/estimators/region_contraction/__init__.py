"""Stochastic region contraction (Deoni and Kolind 2015)."""
