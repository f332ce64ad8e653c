import numpy as np
import pytest

from tests.result.gaussians import MODEL
from torchfpk.api.passage import Passage
from torchfpk.pipeline.passage import Answer
from torchfpk.result.passage import to_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error:.*encountered:RuntimeWarning")

TIMES = np.linspace(0, 4, 17)
UNSEEN = 3e-8  # the upper limit where no path reached a level


def figure(*rates):
    """Levels 1, 2, ... are reached at these constant rates, known to within a factor of 1.2."""
    value, lower, upper = (-np.expm1(-k * np.outer(TIMES, rates)) for k in (1, 1 / 1.2, 1.2))
    upper = np.where(value > 0, upper, UNSEEN)
    answer = Answer(TIMES, value, lower, upper, 0 * value, "complete", (), {}, {})
    levels = np.arange(1.0, len(rates) + 1)
    return Passage(to_dataset(answer, levels, [2.0, 4.0], MODEL, {"of": "abs(x)"})).plot()


def test_the_survival_is_drawn_with_its_band():
    over_time, _, survival = figure(0.43, 0.13).axes
    drawn = zip((0.43, 0.13), over_time.lines, survival.lines, survival.collections, strict=True)
    for rate, rising, falling, band in drawn:
        np.testing.assert_allclose(falling.get_data(), [TIMES, np.exp(-rate * TIMES)])
        np.testing.assert_allclose(rising.get_ydata(), 1 - np.exp(-rate * TIMES[1:]))
        assert rising.get_color() == falling.get_color()
        time, edge = band.get_paths()[0].vertices.T
        ends = np.unique(edge[time == 4])
        np.testing.assert_allclose(ends, np.exp(-4 * rate * np.array([1.2, 1 / 1.2])))


@pytest.mark.parametrize(
    ("rates", "scales"),
    [
        pytest.param((3e-4, 7e-10), "log log linear", id="rare"),
        pytest.param((0.57, 0.13), "linear linear linear", id="common"),
        pytest.param((2.3, 0.13, 7e-7), "log log log", id="mixed"),
        pytest.param((2.3,), "linear linear log", id="nearly certain"),
        pytest.param((37,), "linear linear log", id="certain before the end"),
        pytest.param((0.0037,), "linear log linear", id="rare at the first snapshot"),
        pytest.param((0.57, 0), "linear linear linear", id="common and never reached"),
        pytest.param((3e-4, 0), "log log linear", id="rare and never reached"),
        pytest.param((0,), "log log linear", id="never reached"),
    ],
)
def test_an_axis_is_logarithmic_only_where_the_values_call_for_it(rates, scales):
    sheet = figure(*rates)
    assert [axes.get_yscale() for axes in sheet.axes] == scales.split()
    for axes in sheet.axes:
        low, high = axes.get_ylim()
        assert all(low < y < high for line in axes.lines for y in line.get_ydata())
    assert sheet.png().startswith(b"\x89PNG")
    drawn, (width, height) = sheet.get_tightbbox(), sheet.get_size_inches()
    assert 0 <= drawn.x0 < drawn.x1 <= width and 0 <= drawn.y0 < drawn.y1 <= height


def test_a_level_that_no_path_reached_shows_its_upper_limit_and_survives():
    over_time, over_level, survival = figure(0.57, 0).axes
    assert not len(over_time.lines[1].get_xdata())
    triangles = [
        line.get_xydata().tolist() for line in over_level.lines if line.get_marker() == "v"
    ]
    assert triangles == [[[2, UNSEEN]]] * 2
    assert set(survival.lines[1].get_ydata()) == {1}
