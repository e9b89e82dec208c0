import numpy as np
import pytest
from scipy import ndimage

from hpcqmri.core.separable import binning, blurring, separable, spline_coefficients


@pytest.mark.parametrize("shape", [(1, 5, 3), (49, 24, 75)])
def test_filters_match_scipys_across_the_bands(shape):
    values = np.random.default_rng(0).random(shape)
    blurred = separable(values, [blurring(size, 2.5) for size in shape])
    np.testing.assert_allclose(blurred, ndimage.gaussian_filter(values, 2.5), atol=1e-6)
    spline = separable(values, [spline_coefficients(size, 3, 0) for size in shape])
    np.testing.assert_allclose(spline, ndimage.spline_filter(values), atol=2e-5)


def test_rows_without_a_weight_give_zeros():
    values = np.random.default_rng(0).random((60, 4, 6))
    half = np.diag(np.arange(60) < 24).astype(float)
    expected = (values * (np.arange(60) < 24)[:, None, None]).reshape(60, 2, 2, 2, 3).mean(axis=(2, 4))
    np.testing.assert_allclose(separable(values, [half, binning(4, 2), binning(6, 3)]), expected, atol=1e-6)
