"""Turning fitted chunks into maps, statistics and records."""
