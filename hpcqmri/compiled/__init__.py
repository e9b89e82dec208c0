"""How kernels are compiled: numba options, the disk cache, and arithmetic across vector lanes."""
