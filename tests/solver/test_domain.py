"""The automatic box and grid, and what is said when no grid can hold the density."""

import numpy as np
import pytest

from torchfpk import InputError, Model
from torchfpk.grid import Grid
from torchfpk.solver.domain import _detail

BOX = Grid(((-4.0, 4.0), (-4.0, 4.0)), (81, 81))
NORMALS = np.random.default_rng(0).standard_normal((2, 4096))


def model(drift, sigma, mean, cov, end):
    names, initial = ["x", "y"][: len(drift)], {"mean": mean, "cov": cov}
    return Model.from_dict(
        {
            "state": names,
            "drift": drift,
            "sigma": sigma,
            "hurst": 0.5,
            "initial": initial,
            "snapshots": [end],
        }
    )


def test_the_detail_of_a_gaussian_is_its_deviation_along_each_axis():
    np.testing.assert_allclose(_detail(NORMALS * [[0.2], [0.7]], BOX), [2, 7], rtol=0.15)


def test_the_detail_of_a_ring_is_its_thickness_and_not_its_radius():
    angle = np.linspace(0, 2 * np.pi, 4096)
    ring = (3 + 0.1 * NORMALS[0]) * np.array([np.cos(angle), np.sin(angle)])
    assert _detail(ring, BOX) == pytest.approx([1.4, 1.4], abs=0.4)


def test_the_box_of_escaping_paths_holds_the_rest_and_their_outflow_is_no_fault(run, failed):
    """The mass that is left decays at the lowest eigenvalue of the generator."""
    solution = run(model(["x^3 - x"], [[0.45]], [0], 0.05, 10))
    nodes, step = np.linspace(-2.5, 2.5, 501, retstep=True)
    up, down = (0.45**2 / 2 / step**2 + side * (nodes**3 - nodes) / 2 / step for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    found = solution.evolution
    late = found.moments.times > 6
    rate = np.polyfit(found.moments.times[late], np.log(found.mass[late]), 1)[0]
    assert rate == pytest.approx(np.linalg.eigvals(generator).real.max(), rel=0.02)
    assert 1 < solution.axes[0][-1] < 4
    assert set(failed(solution)) == {"escape"}


def test_travel_is_named_and_the_distance_from_the_mean_path_is_solved(run):
    with pytest.raises(InputError, match=r"'x' travels.*periodic.*100\*t"):
        run(model([100], [[0.1]], [0], 0, 1))
    found = run(model([0], [[0.1]], [0], 0, 1)).evolution
    assert found.moments.values[-1, 0, 1] == pytest.approx(0.1, rel=1e-3)


def test_paths_that_run_off_are_named_and_logarithms_of_positive_states_are_solved(run, failed):
    raw = model(["0.1*x - 0.2*x*y", "0.4*x*y - 0.3*y"], [[0.1], [0]], [0.2, 0.2], 0, 20)
    assert "run far from the rest" in run(raw).evolution.failure
    logs = model(["0.1 - 0.2*exp(y)", "0.4*exp(x) - 0.3"], [[0.1], [0]], [-1.6, -1.6], 0, 20)
    assert not failed(run(logs))
