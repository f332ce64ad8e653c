import numpy as np
import pytest

from torchfpk.sampling.montecarlo import plan_passes


@pytest.mark.parametrize(
    ("snapshots", "count"), [((0, 2.5, 3, 8), 1), ((1e-4, 1, np.sqrt(2), np.pi), None)]
)
def test_every_snapshot_falls_on_a_step(snapshots, count):
    passes = plan_passes(snapshots, 0.03)
    landed = {time: step * each.clock.dt for each in passes for step, time in each.times.items()}
    np.testing.assert_allclose([landed[time] for time in snapshots], snapshots, atol=1e-7)
    assert all(each.clock.dt <= 0.03 for each in passes)
    assert len(passes) == count or count is None


def test_it_agrees_with_the_exact_gaussian_to_its_sampling_error(run):
    samples, case = 150_000, {"snapshots": [0, np.sqrt(0.5), 2], "points": 41, "samples": 50}
    exact, sampled = (
        run("linear", reference=reference, **case).reference
        for reference in ("exact", {"name": "montecarlo", "samples": samples})
    )
    for expected, found in zip(exact.cells * samples, sampled.cells * samples, strict=True):
        full = expected > 20
        chi_square = ((found - expected)[full] ** 2 / expected[full]).mean()
        assert abs(chi_square - 1) < 4 * np.sqrt(2 / full.sum())
    np.testing.assert_allclose(sampled.moments.values[-1], exact.moments.values[-1], atol=0.04)
    np.testing.assert_allclose(sampled.pdf.sum((1, 2)) * 0.3**2, 1, atol=1e-3)


@pytest.mark.parametrize("snapshots", [(0.03, 0.06, 3), (0, 1e-7, 0.11, 9), np.arange(1, 301) / 10])
def test_no_snapshot_rests_on_a_handful_of_steps(snapshots):
    passes = plan_passes(snapshots, 0.03, dense=100)
    steps = [(time, step) for each in passes for step, time in each.times.items()]
    assert sorted(time for time, _ in steps if time in snapshots) == list(snapshots)
    assert min(step for time, step in steps if time and time in snapshots) >= 16
    assert sum(each.clock.steps for each in passes) < 1.3 * snapshots[-1] / 0.03 + 100
