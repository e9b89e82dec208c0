"""Field maps and coil combination. Images are complex, (x, y, z, coils)."""
