import pytest
from scipy.stats import chi2

from hpcqmri.physics.chi_squared import exceeded_by


@pytest.mark.parametrize("share", [1e-6, 1e-4, 0.1, 0.5, 0.9])
def test_quantiles_match_scipys(share):
    for freedom in (1, 1.5, 2, 3, 7.5, 29, 400, 4096):
        assert exceeded_by(share, freedom) == pytest.approx(chi2.isf(share, freedom), rel=1e-8)
