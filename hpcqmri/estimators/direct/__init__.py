"""Methods that compute their maps directly from the signals, with no search."""
