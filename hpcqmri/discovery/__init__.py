"""From a job to its subjects: BIDS, scanner exports, series, sidecars, masks and field maps."""
