from io import BytesIO

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from PIL import Image
from scipy.ndimage import distance_transform_edt

from torchfpk.output.raster import Raster
from torchfpk.output.sheet import Panels, log_axis


def sheet():
    panels = Panels("model", "Test", (1, 2), (2, 1.5), bars="row")
    panels.add(0, 0, "x", "p(x)", "linear").plot([-1.3, 2], [0.02, -0.35])
    log_axis(panels.add(0, 1, "t", "P"), 1e-8, 1.5)
    panels.bar(0, 1, LogNorm(1, 300), "Wistia")
    return panels.sheet


def ink(png):
    return np.asarray(Image.open(BytesIO(png)).convert("L")) < 150


def test_the_quick_way_draws_what_matplotlib_draws_and_makes_no_tick():
    figure = sheet()
    quick = ink(figure.png())
    assert not any("majorTicks" in vars(axes.yaxis) for axes in figure.axes)
    usual = ink(figure._repr_png_())
    assert quick.sum() == pytest.approx(usual.sum(), rel=0.05)
    for one, other in ((quick, usual), (usual, quick)):
        assert distance_transform_edt(~one)[other].max() <= 3  # pixels


def test_a_panel_can_be_restyled_as_any_axes():
    figure = sheet()
    axes = figure.axes[0]
    axes.grid(True)
    axes.tick_params(labelsize=14)
    axes.set_xlim(0, 50)
    figure.savefig(BytesIO(), format="pdf")
    assert [label.get_text() for label in axes.get_xticklabels()][-1] == "50"
    assert {label.get_fontsize() for label in axes.get_yticklabels()} == {14}
    assert all(line.get_visible() for line in axes.get_xgridlines())


def test_the_png_holds_every_pixel():
    raster = Raster(37, 70, 150)
    pixels = np.asarray(raster.buffer_rgba())
    pixels[:] = np.random.default_rng(0).integers(256, size=pixels.shape)
    picture = Image.open(BytesIO(raster.png()))
    np.testing.assert_array_equal(picture, pixels)
    assert picture.info["dpi"] == pytest.approx((150, 150), abs=0.02)
    Image.open(BytesIO(raster.png())).verify()
