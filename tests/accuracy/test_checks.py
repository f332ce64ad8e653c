import pytest

from torchfpk.estimators.closure import Closure


@pytest.fixture(scope="module", params=["linear", "duffing", "vanderpol", "toggle"])
def example(request, run):
    return run(request.param, reference="exact" if request.param == "linear" else "none")


def test_the_papers_examples_pass_every_check(example, failed):
    names = [
        "moments",
        "sampling",
        "shortening",
        "steering",
        "outflow",
        "negative_mass",
        "resolution",
    ]
    assert [check.name for check in example.checks] == names
    assert example.evolution.status == "complete"
    assert not failed(example)
    assert example.checks[2].value == 0  # the estimator saw every tangent as it was
    assert max(example.errors.get("max", [0])) < 2e-4


def test_wrong_coefficients_fail_the_moments(run, failed, monkeypatch):
    right = Closure.coefficients

    def wrong(*arguments):
        drift, diffusion = right(*arguments)
        return drift, 1.5 * diffusion

    monkeypatch.setattr(Closure, "coefficients", wrong)
    assert "std of v" in failed(run("duffing", snapshots=[1]))["moments"]


@pytest.mark.parametrize(
    ("name", "remedy", "model", "changes"),
    [
        ("outflow", "Widen model.bounds", "duffing", {"bounds": [[-1.2, 1.2]] * 2, "points": 31}),
        ("outflow", "first_passage", "duffing", {"bounds": [[-1.2, 1.2]] * 2, "points": 31}),
        (
            "resolution",
            "raise grid.points",
            "duffing",
            {"points": 19, "initial": {"mean": [0, 0], "cov": 0.12}},
        ),
        (
            "negative_mass",
            "solver=regularized",
            "linear",
            {"solver": "plain", "points": 41, "snapshots": [1]},
        ),
        ("sampling", "Raise samples", "duffing", {"samples": 100}),
        ("shortening", "paths.shorten=false", "duffing", {"hurst": 0.85, "snapshots": [8]}),
        ("steering", "Strong memory", "duffing", {"hurst": 0.85}),
    ],
)
def test_a_bad_run_fails_its_check_and_is_told_the_remedy(
    run, failed, name, remedy, model, changes
):
    assert remedy in failed(run(model, **{"snapshots": [4]} | changes))[name]


def test_a_density_that_moves_fast_is_not_steered_between_the_records(run):
    """It travels half its width from one record to the next."""
    solution = run("tuned_damper", snapshots=[1], samples=20_000, paths={"dt": 0.04})
    assert {check.name: check.value for check in solution.checks}["steering"] < 0.02
