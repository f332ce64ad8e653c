from dataclasses import replace
from io import BytesIO

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image
from scipy.integrate import trapezoid
from scipy.stats import norm

from tests.result import gaussians
from torchfpk import InputError
from torchfpk.output.kinds import KINDS, available
from torchfpk.solution import Check

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error:.*encountered:RuntimeWarning")


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "sensitivities"])
@pytest.mark.parametrize(("unit", "states"), [(1e-9, 2), (1e7, 2), (1e-9, 1)])
def test_everything_stays_on_the_sheet_in_any_units(kind, unit, states):
    before = dict(mpl.rcParams.items())
    found = gaussians.solution(snapshots=[2], shifts=(-0.1, 0.1), reference=True, unit=unit)
    found = gaussians.audited(
        found if states == 2 else gaussians.first_state(found), tail_depth=0.2
    )
    figure = gaussians.wrap(found).plot(kind)  # its own queries must not warn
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


def test_figures_show_which_part_of_a_tail_is_verified():
    result = gaussians.wrap(gaussians.audited(gaussians.solution([2]), tail_depth=1e-3))
    solid, dotted = result.plot("marginals").axes[1].lines
    (x, verified), (_, beyond) = solid.get_data(), dotted.get_data()
    edge = 0.25 * (norm.isf(1e-3, 0, 0.6) // 0.25)  # the last node within the depth
    assert x[np.isfinite(verified)][[0, -1]].tolist() == [-edge, edge]
    assert (np.isfinite(beyond) == (abs(x) >= edge)).all() and dotted.get_linestyle() == ":"
    grey = result.plot("exceedance").axes[0].collections[0]
    assert grey.get_paths()[0].vertices[:, 1].max() == 1e-3
    assert "had no audit" in words(gaussians.result(snapshots=[2]).plot("exceedance"))


def test_a_log_axis_reaches_below_a_deep_verified_tail():
    result = gaussians.wrap(gaussians.audited(gaussians.solution([2]), tail_depth=1e-10))
    assert result.plot("exceedance").axes[0].get_ylim()[0] < 1e-10


def test_exceedance_counts_escaped_mass_and_says_so():
    found = gaussians.solution([2])
    marginals = tuple(0.8 * each for each in found.evolution.marginals)
    found = gaussians.changed(found, marginals=marginals, escaped=np.full((21, 2, 2), 0.1))
    figure = gaussians.wrap(found).plot("exceedance")
    levels = [float(text.get_text()[4:]) for text in figure.axes[0].get_legend().get_texts()]
    last = [line.get_ydata()[-1] for line in figure.axes[0].lines]
    np.testing.assert_allclose(last, 0.2 + 1.6 * norm.sf(levels, 0, 0.6))
    assert len(levels) == 3 and "20% of the mass has escaped" in words(figure)


def test_one_state_is_drawn_as_curves():
    result = gaussians.wrap(gaussians.first_state(gaussians.solution([2])))
    x, pdf = result.plot("density").axes[0].lines[0].get_data()
    np.testing.assert_allclose(pdf, norm.pdf(x, 0, 0.6), atol=1e-9)
    assert set(result.plot("coefficients").axes[0].lines[0].get_ydata()) == {0.5}


def test_a_surface_is_on_axes_that_can_be_turned():
    found = gaussians.solution([2])
    (axes,) = gaussians.wrap(found).plot("surface").axes
    axes.view_init(10, 20)
    assert axes.zz_dataLim.intervalx[1] == pytest.approx(found.evolution.pdf.max())
    assert axes.xy_dataLim.intervalx == pytest.approx(found.axes[0][[0, -1]])


def test_the_noises_of_a_model_are_drawn_in_hertz():
    sea = {"noise": [{"kind": "jonswap", "hs": 4, "tp": 7}], "hurst": None}
    result = gaussians.wrap(gaussians.solution([2]), **sea)
    figure = result.plot("noise")
    frequency, density = figure.axes[0].lines[0].get_data()
    assert frequency[density.argmax()] == pytest.approx(1 / 7, rel=0.01)
    assert trapezoid(density, frequency) == pytest.approx(1, rel=0.01)
    assert "standard deviation 1 " in words(figure)
    assert "noise" in available(result) and "noise" not in available(gaussians.result())


def test_a_density_from_paths_alone_has_no_coefficients():
    result = gaussians.wrap(gaussians.without_equation(gaussians.solution([2])))
    assert available(result) == ["density", "surface", "marginals", "moments", "exceedance"]
    with pytest.raises(InputError, match="from paths alone"):
        result.plot("coefficients")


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


def test_a_panel_can_be_restyled_as_any_axes():
    figure = gaussians.result(snapshots=[2]).plot("marginals")
    axes = figure.axes[0]
    axes.grid(True)
    axes.tick_params(labelsize=14)
    axes.set_xlim(50, -3)
    figure.savefig(BytesIO(), format="pdf")
    assert [label.get_text() for label in axes.get_xticklabels()] == list(
        map(str, range(0, 51, 10))
    )
    assert {label.get_fontsize() for label in axes.get_yticklabels()} == {14}
    assert all(line.get_visible() for line in axes.get_xgridlines())


def test_the_png_is_what_savefig_writes():
    figure, saved = gaussians.result(snapshots=[2]).plot(), BytesIO()
    figure.savefig(saved, dpi=150)
    picture = Image.open(BytesIO(figure.png()))
    np.testing.assert_array_equal(picture, Image.open(saved))
    assert picture.info["dpi"] == pytest.approx((150, 150), abs=0.02)
