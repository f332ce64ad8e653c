import numpy as np
import pytest

from tests.result import gaussians
from torchfpk import AccuracyWarning
from torchfpk.result.depth import dense_depths

pytestmark = pytest.mark.filterwarnings("error")


def audited(depths, **options):
    return gaussians.wrap(gaussians.audited(gaussians.solution(**options), tail_depth=depths))


def test_between_snapshots_the_shallower_depth_holds():
    depths = dense_depths(audited([1e-3, 1e-5, 1e-4], snapshots=(0.5, 1, 2)).dataset)
    assert depths.tolist() == [1e-3] * 10 + [1e-5] + [1e-4] * 10


def test_an_answer_that_is_wholly_beyond_the_depth_warns():
    """P(x > a) peaks at the end: at 6.2e-3 for a = 1.5, and at 1.5e-5 for a = 2.5."""
    result = audited(1e-3)
    assert result.exceedance("x", 1.5, side="above").min() < 1e-9
    with pytest.warns(AccuracyWarning, match=r"0.001, so P\(x > 2.5\) may .* tail=1e-5\.") as seen:
        result.exceedance("x", [1.5, 2.5], side="above")
    assert [each.filename for each in seen] == [__file__]
    audited(1e-5).exceedance("x", 2.5, side="above")
    gaussians.result().exceedance("x", 2.5, side="above")


def test_the_depth_counts_where_the_answer_is_largest():
    with pytest.warns(AccuracyWarning, match="tail="):
        audited([1e-6, 1e-3]).exceedance("x", 2.5, side="above")
    audited([1e-3, 1e-6]).exceedance("x", 2.5, side="above")


def test_quantiles_and_crossing_rates_warn_too():
    result = audited(1e-3)
    result.quantile("x", [1e-3, 0.5, 0.999])
    result.crossing_rate("x", [-1.5, 1.5])
    for probability in (1e-4, 0.9999):
        with pytest.warns(AccuracyWarning, match=f"the {probability} quantile .* tail=1e-4"):
            result.quantile("x", probability)
    for level in (-3, 2.5):
        with pytest.warns(AccuracyWarning, match=f"crossing rate of x = {level} may"):
            result.crossing_rate("x", level)


def test_a_level_beyond_the_grid_warns_once():
    with pytest.warns(AccuracyWarning, match="beyond the grid") as seen:
        audited(1e-3).exceedance("x", 9)
    assert len(seen) == 1


def test_with_nothing_verified_every_answer_warns():
    with pytest.warns(AccuracyWarning, match="are not verified"):
        audited(np.nan).exceedance("x", 1)
