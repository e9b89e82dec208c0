"""Benchmarks and scaling."""
