"""Grid search with the variable projection method."""
