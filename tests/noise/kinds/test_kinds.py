"""Every kind against its spectrum, written out here one-sided in rad/s and integrated by SciPy."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from torchfpk.model.noises import read_noises
from torchfpk.noise import kinds
from torchfpk.paths.increments import TorchIncrements

ROWS = [0.3, 0.5, 0.6, 0.9, 1.0, 1.3, 1.4, 1.9, 2.5], [0, 0, 0.8, 0.1, 1.7, 0, 0.6, 0.5, 0.2]


def noise(**entry):
    return read_noises(entry, None, 1, {})[0][0]


def integral(function, knots, **options):
    return sum(quad(function, a, b, limit=400, **options)[0] for a, b in pairwise(knots))


def sea(w):
    f, fp = w / (2 * math.pi), 1 / 7
    width = 0.07 if f <= fp else 0.09
    peak = 3.3 ** math.exp(-((f - fp) ** 2) / (2 * width**2 * fp**2))
    return f**-5 * math.exp(-1.25 * (fp / f) ** 4) * peak


def soil(w):
    return 0.4 * (2**4 + 4 * 0.5**2 * 2**2 * w**2) / ((2**2 - w**2) ** 2 + 4 * 0.5**2 * 2**2 * w**2)


SEA = integral(sea, [0.1, 2 * math.pi / 7, 3, np.inf])
WIDE = [1e-9, 0.1, 0.5, 2 * math.pi / 7, 1, 1.5, 3, 10, 100, 1e3, 3e3, 6e3, 1e4]
GROUND = {"kind": "kanai_tajimi", "omega_g": 2, "zeta_g": 0.5, "s0": 0.2}
FORMULA = {"kind": "spectrum", "unit": "rad/s", "sides": 1}
CASES = {
    "white": ({"kind": "white"}, lambda w: 1 / math.pi, None),
    "rough": (
        {"kind": "fractional", "hurst": 0.3},
        lambda w: math.gamma(1.6) * math.sin(0.3 * math.pi) / math.pi * w**0.4,
        None,
    ),
    "ou": (
        {"kind": "ou", "tau": 0.5, "std": 0.6},
        lambda w: 0.36 / math.pi / (1 + w * w / 4),
        WIDE,
    ),
    "slow ou": (
        {"kind": "ou", "tau": 100, "std": 1},
        lambda w: 200 / math.pi / (1 + 1e4 * w * w),
        WIDE,
    ),
    "jonswap": ({"kind": "jonswap", "hs": 2, "tp": 7}, lambda w: sea(w) / SEA / 4, WIDE[1:]),
    "kanai_tajimi": (GROUND, soil, WIDE),
    "clough_penzien": (
        GROUND | {"omega_f": 0.3, "zeta_f": 0.6},
        lambda w: soil(w) * w**4 / ((0.09 - w * w) ** 2 + 4 * 0.36 * 0.09 * w * w),
        WIDE,
    ),
    "kaimal": (
        {"kind": "kaimal", "std": 2, "length": 30, "speed": 15},
        lambda w: 4 * 4 * 2 / (1 + 6 * 2 * w / (2 * math.pi)) ** (5 / 3) / (2 * math.pi),
        WIDE,
    ),
    "triple pole": (FORMULA | {"density": "1/(1 + f^2)^3"}, lambda w: (1 + w * w) ** -3, WIDE),
    "flat band": (FORMULA | {"density": "0.3*step(8 - f)"}, lambda w: 0.3, [1e-9, 1, 8]),
    "narrow band": (
        FORMULA | {"density": "exp(-((f - 1.3)/1e-4)^2)"},
        lambda w: math.exp(-(((w - 1.3) / 1e-4) ** 2)),
        [1.299, 1.3, 1.301],
    ),
    "table": (
        FORMULA | {"frequency": ROWS[0], "density": ROWS[1]},
        lambda w: np.interp(w, *ROWS),
        ROWS[0],
    ),
}
COLOURED = [name for name, case in CASES.items() if case[2]]


def test_every_kind_has_a_case():
    assert {entry["kind"] for entry, *_ in CASES.values()} == set(kinds.names())


@pytest.mark.parametrize(("steps", "dt"), [(3, 0.7), (300, 0.05), (2500, 0.1)])
@pytest.mark.parametrize("name", COLOURED)
def test_the_map_from_normals_has_the_autocovariance_of_the_spectrum(name, steps, dt):
    """With increments = A z the covariance is A A^T, and a row of A is a gradient."""
    entry, density, knots = CASES[name]
    sampler = TorchIncrements(noise(**entry).embedding(steps, dt), torch.empty(0).double())
    picks = sorted({0, 1, steps // 3, steps - 1})
    normals = torch.zeros(len(picks), sampler.width, dtype=torch.float64, requires_grad=True)
    (rows,) = torch.autograd.grad(sampler(normals.T).T[range(len(picks)), picks].sum(), normals)

    def averaged(w):
        return density(w) * (2 * math.sin(w * dt / 2) / w) ** 2

    expected = [
        [integral(averaged, knots, weight="cos", wvar=abs(i - j) * dt, epsabs=1e-11) for i in picks]
        for j in picks
    ]
    np.testing.assert_allclose(rows @ rows.T, expected, rtol=0, atol=3e-7 * expected[0][0])


@pytest.mark.parametrize("name", CASES)
def test_an_oscillators_variance_is_the_integral_of_the_spectrum(name):
    """Once from the increments that are drawn, and once from the tangent's weights."""
    entry, density, knots = CASES[name]
    made, zeta, steps, dt = noise(**entry), 0.15, 2500, 0.02
    expected = integral(
        lambda w: density(w) / ((1 - w * w) ** 2 + (2 * zeta * w) ** 2), knots or WIDE
    )
    pole = complex(-zeta, math.sqrt(1 - zeta**2))

    sampler = TorchIncrements(made.embedding(steps, dt), torch.empty(0))
    response = np.exp(pole * dt * (np.arange(steps)[::-1] + 0.5)).imag / pole.imag
    normals = torch.zeros(1, sampler.width, requires_grad=True)
    (row,) = torch.autograd.grad(sampler(normals.T).T[0] @ torch.tensor(response).float(), normals)
    assert float(row.square().sum()) == pytest.approx(expected, rel=0.005)

    if not made.white:
        kernel, lags = made.kernel(steps, dt), np.arange(1, steps + 1)
        weights = (kernel.decay ** (lags[:, None] - 1) @ kernel.inner).real
        flow = np.exp(pole * dt * lags) / pole.imag
        x = kernel.unit * weights @ flow.imag
        v = kernel.unit * (weights @ (pole * flow).imag + kernel.newest)
        # At rest the equation's second moments give E[v^2] = D_v / (2 zeta) = E[x^2] - D_x.
        assert v / (2 * zeta) + x == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("name", CASES)
def test_the_density_that_a_report_shows_is_the_kinds(name):
    entry, density, _ = CASES[name]
    omega = np.array([0.55, 0.85, 0.95, 1.30002, 2.2])
    np.testing.assert_allclose(noise(**entry).density(omega), list(map(density, omega)), rtol=1e-7)


@pytest.mark.parametrize(
    ("unit", "sides", "density"),
    [
        ("rad/s", 2, "1/(1 + f^4)"),
        ("rad/s", 1, "2/(1 + f^4)"),
        ("Hz", 2, "2*pi/(1 + (2*pi*f)^4)"),
        ("Hz", 1, "4*pi/(1 + (2*pi*f)^4)"),
    ],
)
def test_the_four_conventions_give_one_noise(unit, sides, density):
    lags = np.arange(50) * 0.1 / math.sqrt(2)
    expected = math.pi * np.exp(-lags) * np.sin(lags + math.pi / 4)
    omega = np.r_[np.linspace(0, 5, 2000), np.geomspace(5.01, 300, 1000)]
    radians = 2 * math.pi if unit == "Hz" else 1
    table = {"frequency": omega / radians, "density": 2 / (1 + omega**4) * radians / sides}
    for given in ({"density": density}, table):
        made = noise(kind="spectrum", unit=unit, sides=sides, **given)
        assert made.std**2 == pytest.approx(expected[0], rel=1e-5)
        np.testing.assert_allclose(made.covariance(490, 0.01)[::10] / 1e-4, expected, atol=1e-4)


def test_a_standard_deviation_is_met_exactly():
    assert noise(kind="jonswap", hs=4, tp=9, gamma=7).std == pytest.approx(1, rel=1e-12)
    ground = noise(kind="kanai_tajimi", omega_g=15, zeta_g=0.6, std=0.7, omega_f=1, zeta_f=0.6)
    assert ground.std == pytest.approx(0.7, rel=1e-12)
    assert noise(**GROUND).std ** 2 == pytest.approx(math.pi * 0.2 * 2 * (1 + 1) / 1, rel=1e-9)
