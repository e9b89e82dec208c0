import itertools

import numpy as np
import pytest

from hpcqmri.core.grid import Grid
from hpcqmri.preprocessing.weighted import Resampler, TissueSmoother


def test_resampling_is_the_weighted_mean_of_the_usable_neighbours():
    random = np.random.default_rng(0)
    usable = random.random((5, 6, 4)) > 0.3
    volume = np.where(usable, random.uniform(1, 2, usable.shape), np.nan)
    grid = Grid((10, 10, 5), np.eye(4))
    places = random.uniform(-1.5, 6.5, (3, *grid.shape))
    resampler = Resampler.of(grid, places, usable)
    found = resampler.whole(resampler.weighted(volume, usable, resampler.linear(usable)), np.nan)
    for voxel in np.ndindex(grid.shape):
        place = places[:, *voxel]
        total = weight = 0.0
        for neighbour in itertools.product(*((int(low), int(low) + 1) for low in np.floor(place))):
            if all(0 <= at < size for at, size in zip(neighbour, usable.shape, strict=True)) and usable[neighbour]:
                share = np.prod(1 - np.abs(place - neighbour))
                total += share * volume[neighbour]
                weight += share
        assert found[voxel] == pytest.approx(total / weight if weight >= 0.5 else np.nan, rel=1e-5, nan_ok=True)
    assert np.isfinite(found).sum() > 20


def test_smoothing_counts_tissue_by_its_own_volume():
    """On the left, each voxel of the template came from three times as much tissue as on the right."""
    grid = Grid((41, 9, 9), np.diag([2.0, 2.0, 2.0, 1.0]))
    places = np.indices(grid.shape).astype(float)
    places[0] = np.interp(places[0], [0, 20, 40], [0, 60, 80])
    volume = np.interp(np.indices((81, 9, 9))[0], [59, 61], [1.0, 2.0])
    everywhere = np.ones(volume.shape, bool)
    resampler = Resampler.of(grid, places, everywhere)
    ratios = resampler.volume_ratios(places, 8.0)
    assert resampler.whole(ratios, 0)[[5, 35], 4, 4] == pytest.approx([3, 1])
    smoothed = resampler.whole(TissueSmoother(resampler, ratios, 12.0)(volume, everywhere, everywhere * 1.0), 0)
    kernel = 0.5 ** ((2 * (np.arange(41) - 20) / 6.0) ** 2)  # a half at 6 mm
    weights = kernel * np.r_[[3] * 20, 2, [1] * 20]
    assert smoothed[20, 4, 4] == pytest.approx(np.average(np.r_[[1] * 20, 1.5, [2] * 20], weights=weights), rel=1e-3)
