"""A density does not depend on how its problem is written, beyond the errors that are stated.

Set INVARIANCE_EXAMPLES for a longer search.
"""

import os
import warnings

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchfpk

drawn = settings(
    max_examples=int(os.environ.get("INVARIANCE_EXAMPLES", 2)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
SHARES = np.linspace(0.05, 0.95, 10)


def generators(stream):
    """Hypothesis favours round numbers, so it draws the seed from which the constants come."""
    return st.integers(0, 2**32).map(lambda seed: np.random.default_rng([stream, seed]))


def draw_case(random):
    """A forced well, of one state or with inertia, and the way to solve it."""
    names = ("k", "cubic", "force", "omega", "noise", "start", "end")
    case = dict(zip(names, random.uniform(0.4, 1.3, len(names)).tolist(), strict=True))
    paths = random.random() < 0.4
    return case | {
        "hurst": float(random.choice([0.5, random.uniform(0.55, 0.8)])),
        "variance": float(random.uniform(0.03, 0.1) * (random.random() < 0.7)),
        "inertia": bool(random.random() < 0.4),
        "settings": {"solver": "paths", "samples": 20_000} if paths else {},
    }


def solved(case, unit=1.0, tick=1.0, origin=0.0, later=(), signal=False):
    """The case for the state `origin + unit * x` in the time `tick * t`."""
    params = {key: case[key] for key in ("k", "cubic", "force")}
    params |= {"unit": unit, "tick": tick, "origin": origin, "omega": case["omega"] / tick}
    x, signals = "((x - origin)/unit)", {}
    if signal:
        times = np.linspace(0, case["end"] * tick, 301)
        signals = {"signals": {"load": {"times": times, "values": np.cos(params["omega"] * times)}}}
    pull = f"(-k*{x} - cubic*{x}^3 + force*{'load' if signal else 'cos(omega*t)'})"
    noise, start = case["noise"] / tick ** case["hurst"], origin + unit * case["start"]
    if case["inertia"]:
        system = {"state": ["x", "v"], "drift": ["unit*v/tick", f"({pull} - k*v)/tick"]}
        system |= {"sigma": [[0], [noise]]}
        initial = {"mean": [start, 0], "cov": [case["variance"] * unit**2, case["variance"]]}
    else:
        system = {"state": ["x"], "drift": [f"unit*{pull}/tick"], "sigma": [[unit * noise]]}
        initial = {"mean": [start], "cov": case["variance"] * unit**2}
    snapshots = [case["end"] * tick * factor for factor in (1, *later)]
    model = torchfpk.Model(
        **system,
        **signals,
        params=params,
        hurst=case["hurst"],
        initial=initial,
        snapshots=snapshots,
    )
    with warnings.catch_warnings(action="ignore"):
        return torchfpk.solve(model, **case["settings"])


def assert_same(case, unit=1.0, origin=0.0, **changes):
    """At the first snapshot, the masses between some levels differ by no more than is stated."""
    results = solved(case), solved(case, unit=unit, origin=origin, **changes)
    with warnings.catch_warnings(action="ignore"):
        levels = results[0].quantile("x", SHARES).sel(time=case["end"]).values
        first, second = (
            result.exceedance("x", at, side="below").sel(time=result.times[0]).values
            for result, at in zip(results, (levels, origin + unit * levels), strict=True)
        )
    stated = [result.summary["estimated_errors"]["l1"][0] for result in results]
    assert np.abs(np.diff(first - second, prepend=0, append=0)).sum() <= sum(stated)
    if "later" not in changes:  # nor is the answer excused by a larger stated error
        assert stated[1] < 2 * stated[0] + 0.02


@drawn
@given(generators(0))
def test_a_later_snapshot_changes_nothing(random):
    assert_same(draw_case(random), later=[10 ** random.uniform(0.1, 1.2)])


@drawn
@given(generators(1))
def test_the_unit_of_a_state_changes_nothing(random):
    assert_same(draw_case(random), unit=10 ** random.uniform(-9, 9))


@drawn
@given(generators(2))
def test_the_unit_of_time_changes_nothing(random):
    assert_same(draw_case(random), tick=10 ** random.uniform(-9, 9))


@drawn
@given(generators(3))
def test_the_origin_of_a_state_changes_nothing(random):
    assert_same(draw_case(random), origin=1e6 * random.uniform(0.9, 1.1))


@drawn
@given(generators(4))
def test_a_force_may_be_a_formula_or_a_signal(random):
    assert_same(draw_case(random), signal=True)
