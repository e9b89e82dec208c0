"""When work that a worker's lifetime cuts off is given up."""

import pytest

from hpcqmri.runtime.backends.lifetime import CutOff, CutOffs


@pytest.mark.parametrize(
    ("tries", "given_up_at"),
    [([95, 95], 2), ([10, 95, 20, 80], 4), ([95, 5, 5, 5], None), ([50] * 8, 8)],
    ids=["too long", "too long, and twice late", "slow once", "never on a young worker"],
)
def test_work_is_given_up_only_if_no_job_can_finish_it(tries, given_up_at):
    cut_offs = CutOffs()
    cut_offs.is_hopeless(CutOff(0, "another", False, 99, 100))
    verdicts = [cut_offs.is_hopeless(CutOff(0, "fit", False, seconds, 100)) for seconds in tries]
    assert verdicts == [count == given_up_at for count in range(1, len(tries) + 1)]
