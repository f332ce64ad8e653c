import pytest
import torch

from torchfpk import Model
from torchfpk.compiled import native
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend, monitor
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.integrator import Integrator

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
    clock, like, found = Clock(1.5, 30, 5), torch.empty(0, dtype=dtype), []
    for form in ("torch", "numba"):
        with backend.using(form), monitor.watching() as log:
            drawn = [draw[..., :700] for draw in Draws(given, clock, 1, like, True)(range(768))]
            states, *tangents = follow(given, *drawn, clock)
            plain = Integrator(given, clock, like, [0, 15, 20], [1, 0])(*drawn).states
        assert set(log.statistics.values()) == {form}
        torch.testing.assert_close(plain, states[[0, 3, 4]][:, [1, 0]], rtol=error, atol=error)
        found.append([*drawn, states, *tangents])
    torch.testing.assert_close(*found, rtol=error, atol=error)


def test_a_sweep_compiles_once_and_uses_each_value(system):
    loaded = set()
    for rate in (0.5, 1.0, 2.0):
        given = system([f"-{rate}*x"], [[rate]])
        start = torch.ones(1, 1)
        end = Integrator(given, Clock(1.0, 200), start, [200])(start, torch.zeros(1, 200, 1)).states
        assert end.log().item() == pytest.approx(-rate, rel=1e-4)
        loaded.add(len(native._LOADED))
    assert len(loaded) == 1


def test_inputs_that_do_not_fit_are_refused_before_machine_code_reads_them(system):
    starts, clock = torch.ones(1, 4), Clock(0.9, 9)
    with pytest.raises(ValueError, match="do not fit"):
        Integrator(system(["-x"], [[1, 1]]), clock, starts)(starts, torch.zeros(1, 9, 4))
    for steps, states in (([3, 3], [0]), ([10], [0]), ([9], [0, 0]), ([9], [1])):
        with pytest.raises(ValueError, match="must"):
            Integrator(system(["-x"], [[1]]), clock, starts, steps, states)
