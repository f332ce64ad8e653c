"""What every run checks about itself. A failed check is a warning that names the remedy."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from torchfpk.estimators.base import OwnFit
from torchfpk.estimators.truncation import TargetStatistics
from torchfpk.grid import Grid
from torchfpk.solution import MOMENTS, Check, Evolution, Moments
from torchfpk.solver.diagnosis import BY_PATHS
from torchfpk.solver.history import marginal_moments
from torchfpk.solver.regularization.nudging import Comparison

MASS_LOST = 1e-3
NEGATIVE_MASS = 1e-3
FINE_CONTENT = 2e-3
TANGENT_ERROR = 0.035
SHORTENED = 0.005
STEERING = 0.06
STANDARD_ERRORS = 4.5
DISCARDED = 0.1  # the share of a network's fit below which it is said to be discarded
MOMENT_SLACK = {"mean": 0.03, "std": 0.03, "skewness": 0.1, "kurtosis": 0.1, "correlation": 0.03}


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the paths say about a solve."""

    moments: Moments  # at evenly spaced times
    samples: int
    spread: TargetStatistics  # at those times
    comparisons: list[Comparison]
    handover: float  # when the solver took over from the paths; 0 if it ran from the start
    # If paths escape, the shares at those times that have escaped, and that are not in the box.
    leaving: tuple[np.ndarray, np.ndarray] | None = None
    diagnosis: str = ""  # why no grid may hold the density, if the paths show a reason
    holds_paths: bool = False  # every path stays in the box
    suspicion: str = ""  # that the user's smoother may be at fault


def run_checks(
    evolution: Evolution, grid: Grid, names: tuple[str, ...], evidence: Evidence
) -> tuple[Check, ...]:
    """All checks on one solve."""
    if not len(evolution.mass):
        return ()
    checks = (
        _moments(evolution, grid, names, evidence),
        _sampling(evidence),
        _shortening(evidence),
        _steering(evidence),
        outflow_check(evolution, evidence.samples * evidence.holds_paths, evidence),
        _negative_mass(evolution, evidence.diagnosis),
        _resolution(evolution, grid, names, evidence),
    )
    return tuple(suspecting(check, evidence.suspicion) for check in checks)


def suspicion_of(fit: OwnFit | None, linear: bool) -> str:
    """What a warning says of the user's smoother. A linear system leaves it only noise to fit."""
    if fit is None or (linear and fit.kept < DISCARDED):
        return ""
    if fit.kept < DISCARDED:
        return (
            f"Your {fit.kind} may be the cause: it did little or no better than chance on held-out "
            f"paths, so it was discarded for the mean at each time ({fit.kept:.0%} of its fit was "
            "kept). Check its outputs and its learning rate, and compare with estimator=dlm."
        )
    return f"Your {fit.kind} may be the cause: compare with estimator=dlm."


def suspecting(check: Check, suspicion: str) -> Check:
    """Add the suspicion to a failed check, unless that is of the paths alone."""
    if check.passed or not suspicion or check.name in ("sampling", "shortening"):
        return check
    return replace(check, message=f"{check.message} {suspicion}")


def _check(name: str, value: float, limit: float, finding: str, remedy: str) -> Check:
    passed = bool(value <= limit)
    return Check(name, passed, float(value), limit, finding if passed else f"{finding} {remedy}")


def outflow_check(evolution: Evolution, held: int, evidence: Evidence | None = None) -> Check:
    """Mass outside the box. No wider box would keep what the escaping paths take with them.

    `held` is the number of paths if they stay in the box, and else 0.
    """
    lost = np.abs(1 - evolution.mass)
    finding = (
        f"A mass of {lost.max():.2g} is outside the box, having left at its edges or started there."
    )
    if evidence and evidence.leaving:
        gone = np.interp(evolution.moments.times, evidence.moments.times, evidence.leaving[1])
        error = np.sqrt(np.maximum(lost, gone) / evidence.samples)
        lost = (lost - gone - STANDARD_ERRORS * error).clip(0)
        finding += f" Paths that escape account for {gone.max():.2g}."
    remedy = (
        "Widen model.bounds; if you gave them, model.bounds=null has them found from the paths. "
        "If an edge is meant as a barrier, the outflow is not the probability of reaching it: use "
        "torchfpk.first_passage, or the command torchfpk-passage."
    )
    # A few paths at least would have gone where so much of the mass truly went.
    if lost.max() * held > STANDARD_ERRORS:
        remedy = (
            f"But the {held:,} paths show no such loss, so the equation's "
            f"solution leaks, and a wider box will not keep it. Use {BY_PATHS}."
        )
    return _check("outflow", lost.max(), MASS_LOST, finding, remedy)


def _negative_mass(evolution: Evolution, diagnosis: str) -> Check:
    worst = evolution.negative_mass.argmax()
    value, time = evolution.negative_mass[worst], evolution.moments.times[worst]
    return _check(
        "negative_mass",
        value,
        NEGATIVE_MASS,
        f"The negative mass reaches {value:.2g}, at t = {time:.4g}.",
        diagnosis
        or "With solver=plain, use solver=regularized. Otherwise raise grid.points or samples, "
        f"or use {BY_PATHS}.",
    )


def _resolution(
    evolution: Evolution, grid: Grid, names: tuple[str, ...], evidence: Evidence
) -> Check:
    """The amplitude of waves shorter than 2.5 cells, which no stencil carries correctly."""
    content = np.zeros((max(len(evolution.times), 1), len(names)))
    handover = evidence.handover
    # At a wall the density has a kink, which the stencils there do not read across.
    taper = reduce(np.multiply.outer, (_taper(grid, axis) for axis in range(len(names))))
    for row, pdf in enumerate(evolution.pdf):
        spectrum = np.abs(np.fft.fftn(pdf * taper)) / max(np.abs(pdf).sum(), 1e-300)
        for axis in range(len(names)):
            short = np.abs(np.fft.fftfreq(pdf.shape[axis])) >= 0.4
            content[row, axis] = spectrum.compress(short, axis).max()
    row, axis = divmod(int(content.argmax()), len(names))
    finding = f"Waves shorter than 2.5 cells have an amplitude of {content.max():.2g}"
    if len(evolution.times):
        finding += f" (along {names[axis]}, at t = {evolution.times[row]:.4g})"
    remedy = (
        evidence.diagnosis
        or f"The grid does not resolve the solution: raise grid.points, or use {BY_PATHS}."
    )
    if len(evolution.times) and evolution.times[0] < handover:
        remedy += (
            f" Snapshots before t = {handover:.4g} are narrower than the grid can hold, "
            "and are histograms of paths."
        )
        return Check(
            "resolution", False, float(content.max()), FINE_CONTENT, f"{finding}. {remedy}"
        )
    return _check("resolution", content.max(), FINE_CONTENT, finding + ".", remedy)


def _taper(grid: Grid, axis: int) -> np.ndarray:
    """One, falling smoothly to nothing over the last few cells before an edge."""
    nodes = np.arange(grid.points[axis])
    inside = np.minimum(nodes, nodes[::-1]) / 6 + (axis in grid.periodic)
    return np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2


def _sampling(evidence: Evidence) -> Check:
    worst = evidence.spread.error.argmax()
    value, time = evidence.spread.error[worst], evidence.moments.times[worst]
    return _check(
        "sampling",
        value,
        TANGENT_ERROR,
        f"The mean tangent is uncertain by up to {value:.1%}, at t = {time:.4g}.",
        "The paths are too few, or a handful of them carry most of the tangent, as they do near "
        "a saddle. Raise samples, and see how far the answer moves with replicates=4.",
    )


def _shortening(evidence: Evidence) -> Check:
    counts = evidence.spread.shortened
    most, time = counts.max(), evidence.moments.times[counts.argmax()]
    finding = (
        f"Tangents above the ceiling were shortened: up to {most:.0f} at once (t = {time:.4g})."
    )
    return _check(
        "shortening",
        most / evidence.samples,
        SHORTENED,
        finding if most else "No tangent was shortened.",
        "So many can bias the density. Raise samples, which raises the ceiling, or compare with "
        "paths.shorten=false.",
    )


def _steering(evidence: Evidence) -> Check:
    """Whether the solver had to be pulled back to the paths, and so is only as good as they are."""
    if not evidence.comparisons:
        return _check("steering", 0.0, STEERING, "The paths were not used to steer.", "")
    worst = max(evidence.comparisons, key=lambda comparison: comparison.speed)
    gap = np.sqrt(max(c.value for c in evidence.comparisons) / evidence.samples)
    return _check(
        "steering",
        worst.speed,
        STEERING,
        f"The density was pulled towards the paths at up to {worst.speed:.2g} standard "
        f"deviations per time scale, at t = {worst.time:.4g}.",
        "Strong memory is amplifying the errors of the coefficients, and the density may be off "
        f"by {gap:.0%} or more. Raise samples, or use {BY_PATHS}.",
    )


def _moments(evolution: Evolution, grid: Grid, names: tuple[str, ...], evidence: Evidence) -> Check:
    """The worst gap to the paths' moments, over what sampling error and a small slack allow.

    The sampling errors are those that the paths would have if the density were right.
    """
    paths, samples, handover = evidence.moments, evidence.samples, evidence.handover
    times = evolution.moments.times
    theirs = np.rint(times / paths.times[1]).astype(int)
    shared = (np.abs(paths.times[theirs] - times) <= 1e-6 * paths.times[1]) & (times >= handover)
    if evidence.leaving:  # one path on its way out can dominate a moment
        escaped, outside = evidence.leaving
        shared &= ((outside - escaped < 0.5 / samples) & (outside < 0.5))[theirs]
    times, theirs = times[shared], theirs[shared]
    # One path across the seam can dominate the moments of an angle.
    compared = [(axis, name) for axis, name in enumerate(names) if axis not in grid.periodic]
    if not (len(times) and compared):
        return _check("moments", 0.0, 1.0, "There was nothing to compare.", "")

    ratios, pairs = {}, {}
    for axis, name in compared:
        found = marginal_moments(grid.axes[axis], evolution.marginals[axis][shared], 8)
        _, std, m3, m4, m5, m6, _, m8 = found.T
        variances = (
            np.ones_like(std),
            (m4 - 1) / 4,
            m6 - 6 * m4 + 9 - 3 * m3 * m5 + m3**2 * (9 * m4 + 35) / 4,
            m8 - 4 * m4 * m6 + 4 * m4**3 - m4**2 + 16 * m4 * m3**2 - 8 * m3 * m5 + 16 * m3**2,
        )
        units = (std, std, 1.0, 1.0)
        sizes = (1.0, 1.0, np.maximum(1, np.abs(m3)), m4)
        for k, moment in enumerate(MOMENTS):
            sampled = paths.values[theirs, axis, k]
            error = np.sqrt(np.abs(variances[k]) / samples)
            allowed = units[k] * (STANDARD_ERRORS * error + MOMENT_SLACK[moment] * sizes[k])
            key = f"{moment} of {name}"
            ratios[key], pairs[key] = (
                np.abs(found[:, k] - sampled) / allowed,
                (found[:, k], sampled),
            )
    if len(compared) == 2:
        key = f"correlation of {names[0]} and {names[1]}"
        found, sampled = evolution.moments.correlation[shared], paths.correlation[theirs]
        kurtosis = np.abs(evolution.moments.values[shared, :, 3]).prod(1) ** 0.5
        error = np.sqrt(np.maximum(kurtosis / 3, 1) / samples)
        allowed = STANDARD_ERRORS * error + MOMENT_SLACK["correlation"]
        ratios[key], pairs[key] = np.abs(found - sampled) / allowed, (found, sampled)

    ratios = {key: np.nan_to_num(ratio, nan=1e9, posinf=1e9) for key, ratio in ratios.items()}
    key = max(ratios, key=lambda key: ratios[key].max())
    row = ratios[key].argmax()
    return _check(
        "moments",
        ratios[key][row],
        1.0,
        f"The moments differ most from the paths' in the {key} at t = {times[row]:.4g}: "
        f"{pairs[key][0][row]:.4g} against {pairs[key][1][row]:.4g}.",
        "That is more than sampling error explains. Mend any other warning first; then try "
        f"estimator=neural or more samples, or use {BY_PATHS}.",
    )
