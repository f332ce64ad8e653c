import pytest
import torch

from torchfpk import Model
from torchfpk.compiled import native
from torchfpk.paths.clock import Clock
from torchfpk.paths.heun import integrate
from torchfpk.runtime import backend
from torchfpk.sampling.draws import Draws

CPU = torch.device("cpu")
MIXED = {
    "drift": [
        "v + 0.1*step(t - 0.73)*x",
        "-sin(x)*(1 + 0.3*cos(2*t)) - tanh(v) - max(x, 0)^1.5 + min(v, x, 0.2)/(2 + x^2)",
    ],
    "sigma": [["0.2*exp(-x^2)", 0, 0.1], ["0.3*t", "0.4 + 0.1*v", 0]],
    "noise": [
        {"kind": "fractional", "hurst": 0.7},
        {"kind": "jonswap", "hs": 4, "tp": 2},
        {"kind": "white"},
    ],
    "initial": {"mean": [0.1, 0], "cov": 0.1},
}


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("name", ["mixed", "tuned_damper"])
def test_the_forms_agree_on_draws_paths_and_tangents(
    name, dtype, error, system, follow, monkeypatch
):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    given = system(**MIXED) if name == "mixed" else Model.bundled(name).problem.system
    clock, found = Clock(1.5, 30, 5), []
    for form in ("torch", "numba"):
        with backend.using(form) as ran:
            drawn = [draw[..., :700] for draw in Draws(given, clock, 1, dtype, CPU, True)(range(3))]
            states, *tangents = follow(given, *drawn, clock)
            plain = integrate(given, *drawn, clock.dt, [0, 15, 20], [1, 0])
        assert set(ran.values()) == {form}
        torch.testing.assert_close(plain, states[[0, 3, 4]][:, [1, 0]], rtol=error, atol=error)
        found.append([*drawn, states, *tangents])
    torch.testing.assert_close(*found, rtol=error, atol=error)


def test_a_sweep_compiles_once_and_uses_each_value(system):
    loaded = set()
    for rate in (0.5, 1.0, 2.0):
        given = system([f"-{rate}*x"], [[rate]])
        end = integrate(given, torch.ones(1, 1), torch.zeros(1, 200, 1), 0.005, [200], [0])
        assert end.log().item() == pytest.approx(-rate, rel=1e-4)
        loaded.add(len(native._LOADED))
    assert len(loaded) == 1


def test_inputs_that_do_not_fit_are_refused_before_machine_code_reads_them(system):
    with pytest.raises(ValueError, match="do not fit"):
        integrate(system(["-x"], [[1, 1]]), torch.ones(1, 4), torch.zeros(1, 9, 4), 0.1, [9], [0])
    for steps, states in (([3, 3], [0]), ([10], [0]), ([9], [0, 0]), ([9], [1])):
        with pytest.raises(ValueError, match="must"):
            integrate(
                system(["-x"], [[1]]), torch.ones(1, 4), torch.zeros(1, 9, 4), 0.1, steps, states
            )
