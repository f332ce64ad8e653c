import json
import math
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from torchfpk.errors import InputError
from torchfpk.model.noises import read_noises, refuse_rough, summarize

HZ = {"kind": "spectrum", "unit": "Hz", "sides": 1}


def read(noise, columns=1):
    return read_noises(noise, None, columns, {"h": 2.0})


def test_what_is_written_stands_without_its_file(tmp_path):
    (tmp_path / "sea.csv").write_text("f;S\n0,3;0\n0,2;4\n0,1;0\n")
    entries = [
        HZ | {"file": tmp_path / "sea.csv"},
        {"kind": "JONSWAP", "hs": "2*h", "tp": 7},
        "white",
    ]
    noises, written = read(entries, 3)
    again, rewritten = read(json.loads(json.dumps(written))["noise"], 3)
    assert rewritten == written
    for found in (noises, again):
        assert [noise.std for noise in found] == pytest.approx([0.4**0.5, 1, math.inf])


def test_one_entry_serves_every_column_and_hurst_keeps_its_form():
    assert [noise.white for noise in read({"kind": "white"}, 3)[0]] == [True] * 3
    noises, written = read_noises(None, 0.3, 2, {})
    assert written == {"hurst": (0.3, 0.3)}
    assert noises == read({"kind": "fractional", "hurst": 0.3}, 2)[0]


def test_a_two_sided_table_may_list_both_halves():
    density = xr.DataArray([0, 1, 1, 0], {"f": [-3, -1, 1, 3]})
    assert read(HZ | {"sides": 2, "density": density})[0][0].std == pytest.approx(2)


@pytest.mark.parametrize(
    ("density", "variance"),
    [
        ("1/(1 + f^2) + 1e4*exp(-((f - 3.3)/1e-5)^2)", math.pi / 2 + 0.1 * math.sqrt(math.pi)),
        ("step(2 - f^2)", math.sqrt(2)),
        ("f^-5*exp(-1/f^4)", 0.25),
        ("exp(-f)/sqrt(f)", math.sqrt(math.pi)),
        ("exp(-f)*sinh(f)/sinh(2*f)", math.log(2) / 2),  # inf/inf far out
        ("h/((1 - f^2)^2 + 1e-8*f^2)", math.pi * 1e4),
    ],
)
def test_peaks_jumps_and_poles_of_a_formula_are_found(density, variance):
    assert read(HZ | {"density": density})[0][0].std ** 2 == pytest.approx(variance, rel=1e-7)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"kind": "jonswop"}, "Did you mean 'jonswap'"),
        ({"tau": 1}, "with a kind"),
        (["white", "white"], "one entry per column"),
        ({"kind": "ou", "tau": 1}, r"noise\[0\] \(ou\): std is missing"),
        ({"kind": "ou", "tau": 0, "std": 1}, "tau is 0"),
        ({"kind": "ou", "tau": 1, "std": 1e200}, "too large"),
        ({"kind": "white", "std": 1}, "unknown key"),
        ({"kind": "fractional", "hurst": 1}, "0 < H < 1"),
        ({"kind": "kanai_tajimi", "omega_g": 9, "zeta_g": 0.5}, "either std"),
        ({"kind": "spectrum", "density": "exp(-f)", "sides": 1}, "unit is missing"),
        ({"kind": "spectrum", "density": "exp(-f)", "unit": "Hz"}, "sides is missing"),
        (HZ | {"density": "exp(-f)", "unit": "kHz"}, "Hz or rad/s"),
        (HZ | {"density": "exp(-f)", "file": "a.csv"}, "remove file"),
        (HZ | {"density": 1}, "kind: white"),
        (HZ | {"density": "1/f^2"}, "infinite variance"),
        (HZ | {"density": "sin(f)/(1 + f^4)"}, "negative at"),
        (HZ | {"density": "sqrt(f - 1)*exp(-f)"}, "not a finite number"),
        (HZ | {"frequency": [1, 2], "density": [0, 0]}, "zero everywhere"),
        (HZ | {"frequency": [1, 2], "density": [1, -1]}, "entry 1 has the negative density"),
        (HZ | {"frequency": [-1, 1], "density": [1, 1]}, "sides: 2"),
        (HZ | {"frequency": [-1, 1], "density": [1, 2], "sides": 2}, "is even"),
    ],
)
def test_refusals(noise, message):
    with pytest.raises(InputError, match=message):
        read(noise)


def test_rough_noise_is_refused_only_where_sigma_depends_on_the_state():
    noises, _ = read_noises(None, [0.3, 0.5], 2, {})
    refuse_rough(noises, [False, True])
    with pytest.raises(InputError, match=r"Column 0 .* H < 1/2"):
        refuse_rough(noises, [True, False])


def test_the_summary_is_one_sided_in_hertz():
    _, written = read(
        [{"kind": "jonswap", "hs": 4, "tp": 8}, {"kind": "ou", "tau": 3, "std": 2}], 2
    )
    sea, wind = summarize(written | {"snapshots": [5], "sigma": [[1, 1]]})
    assert sea.label == "jonswap (hs 4, tp 8, gamma 3.3)"
    assert (sea.peak, sea.logarithmic) == (pytest.approx(1 / 8), False)
    assert (wind.peak, wind.logarithmic) == (None, True)
    for summary, variance in ((sea, 1), (wind, 4)):
        area = np.diff(summary.frequencies) @ (summary.density[1:] + summary.density[:-1]) / 2
        assert area == pytest.approx(variance, rel=0.005)


def test_reading_a_noise_imports_neither_torch_nor_scipy():
    program = (
        "import sys; from torchfpk.model.noises import read_noises;"
        f"read_noises([{HZ | {'density': 'exp(-f)'}}, 'white'], None, 2, {{}});"
        "assert not {'torch', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
