"""Small things that every layer uses: errors, records, grids, the version and the presets."""
