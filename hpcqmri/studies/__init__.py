"""The phantom, the published tables, benchmarks and scaling."""
