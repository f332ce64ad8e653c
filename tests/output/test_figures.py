from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.text import Text
from scipy.stats import norm

from tests.result import gaussians
from torchfpk import InputError
from torchfpk.output.kinds import KINDS
from torchfpk.solution import Check

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error:.*encountered:RuntimeWarning")


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_everything_stays_on_the_sheet_in_any_units(kind, unit):
    before = dict(mpl.rcParams.items())
    result = gaussians.result(snapshots=[2], shifts=(-0.1, 0.1), reference=True, unit=unit)
    figure = result.plot(kind)
    assert figure.png().startswith(b"\x89PNG")
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert 0 <= drawn.x0 < drawn.x1 <= width and 0 <= drawn.y0 < drawn.y1 <= height
    assert dict(mpl.rcParams.items()) == before
    assert figure.canvas.manager is None  # unknown to pyplot


def test_marginals_show_the_density_the_reference_and_the_band():
    figure = gaussians.result(snapshots=[2], shifts=(-0.1, 0.1), reference=True).plot("marginals")
    linear, log = figure.axes[:2]
    assert (linear.get_yscale(), log.get_yscale()) == ("linear", "log")
    (x, found), (at, exact) = (line.get_data() for line in linear.lines)
    np.testing.assert_allclose(found, (norm.pdf(x, -0.1, 0.6) + norm.pdf(x, 0.1, 0.6)) / 2)
    np.testing.assert_allclose(exact, norm.pdf(at, 0, 0.6), atol=1e-9)
    assert linear.collections[0].get_paths()[0].vertices[:, 1].max() > found.max()
    assert "mean of 2 replicates. They leave out bias." in words(figure)


def test_negative_values_are_marked():
    found = gaussians.solution(snapshots=[2])
    found.evolution.marginals[0][-1, 3] = -1e-4
    found.evolution.pdf[0, 3, 4] = -0.01
    result = gaussians.wrap(found)
    figure = result.plot("marginals")
    (crosses,) = (line for line in figure.axes[1].lines if line.get_marker() == "x")
    assert crosses.get_xydata().tolist() == [[-4.25, 1e-4]]
    assert "mark negative values" in words(figure)
    figure = result.plot("density")
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[-4.25, -3]]
    assert "the density is negative" in words(figure)


def test_many_snapshots_are_thinned_and_it_says_so():
    result = gaussians.result(snapshots=np.arange(1, 51) / 25)
    figure = result.plot("density")
    titles = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert (len(titles), titles[0], titles[-1]) == (6, "t = 0.04", "t = 2")
    assert "6 of 50 snapshots" in words(figure)
    assert result.plot("density", times=[1.2]).axes[0].get_title() == "t = 1.2"


def test_the_users_text_is_not_mathtext():
    name = r"$\nonsense{$ 5_%"
    figure = gaussians.wrap(gaussians.solution([2]), name=name).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert name in words(figure)


def test_a_doubtful_result_says_so_on_the_figure():
    assert "Incomplete (interrupted)" in words(gaussians.stopped([1], "interrupted").plot())
    failed = replace(gaussians.solution([2]), checks=(Check("outflow", False, 1, 0, "Widen."),))
    assert "A self-check failed" in words(gaussians.wrap(failed).plot())


def test_coefficients_that_are_zero_are_named_and_not_drawn():
    figure = gaussians.result(snapshots=[2]).plot("coefficients")
    titles = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert titles == ["b₂₁, t = 2", "b₂₂, t = 2", "paths per bin, t = 2"]
    assert "b₁₁ = b₁₂ = 0" in words(figure)


@pytest.mark.parametrize(
    ("snapshots", "kind", "times", "message"),
    [
        ([2], "marginal", None, "Did you mean 'marginals'"),
        ([2], "error", None, "reference='exact'"),
        ([2], "density", [1], "nearest time is 2"),
        ([2], "moments", [2], "Leave out `times`"),
        ([], "density", None, "before its first snapshot"),
    ],
)
def test_a_figure_that_cannot_be_drawn(snapshots, kind, times, message):
    with pytest.raises(InputError, match=message):
        gaussians.result(snapshots=snapshots).plot(kind, times=times)
