"""A one-sided spectrum, and quadrature against it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from torchfpk import limits
from torchfpk.errors import InputError

Density = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_LOBATTO = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]), np.array([9, 49, 64, 49, 9])
_DECADES = 18  # on either side of 1 rad/s
_PANELS_PER_DECADE = 30
_TOLERANCE = 1e-11  # on a panel's integral, over the variance
_NEGLIGIBLE = 1e-14  # of the variance, at either end
_MOST_PANELS = 100_000
_OMITTED = 1e-9  # of an increment's variance, in the bands that are left out
_MOST_NODES = 3e7
_ALIASES = 256  # bands that are folded one by one


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`level * shape(omega)` per rad/s. It is smooth between `edges`, and zero outside them."""

    shape: Density
    edges: np.ndarray
    smooth_above: float  # beyond this frequency it has no feature much narrower than an octave
    level: float = 1.0

    @classmethod
    def of_table(cls, omega: np.ndarray, density: np.ndarray) -> "Spectrum":
        """Straight lines between the rows."""
        if not density.any():
            raise InputError("the density is zero everywhere. Remove the noise, or check the file.")
        filled = np.flatnonzero(density)
        edges = omega[max(filled[0] - 1, 0) : filled[-1] + 2]
        return cls(lambda at: np.interp(at, omega, density, 0, 0), edges, edges[-1])

    @classmethod
    def of_function(cls, shape: Density, marks: ArrayLike = ()) -> "Spectrum":
        """Panels are halved until quadrature converges. `marks` are where a peak may hide."""
        scan = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PANELS_PER_DECADE + 1)
        scan = scan[_defined(shape, scan)]
        near = np.outer(
            np.asarray(marks), 1 + np.outer([-1, 1], np.r_[0, 4.0 ** -np.arange(2, 16)])
        ).ravel()
        edges = np.union1d(scan, near[(near > scan[0]) & (near < scan[-1])])
        while True:
            masses = _checked(shape, edges, _NODES, _WEIGHTS)
            # Lobatto's rule has the ends of a panel, so a jump cannot hide beside one.
            other = _checked(shape, edges, _LOBATTO[0], _LOBATTO[1] / 90)
            coarse = np.abs(masses - other) > _TOLERANCE * masses.sum()
            coarse &= np.diff(edges) > 1e-13 * edges[1:]
            if not coarse.any():
                break
            if len(edges) > _MOST_PANELS:
                raise InputError(
                    "the density oscillates too long to be integrated. Make it decay, as by a "
                    "factor exp(-(f/100)^2), or give it as a table."
                )
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[coarse] / 2)
        _require_finite_variance(edges, masses, np.abs(masses - other).max())
        below, above = masses.cumsum(), masses[::-1].cumsum()[::-1]
        kept = np.flatnonzero(np.minimum(below, above) > _NEGLIGIBLE * masses.sum())
        edges = edges[kept[0] : kept[-1] + 2]
        refined = np.setdiff1d(edges, scan)
        return cls(shape, edges, 1.1 * refined[-1] if len(refined) else 0.0)

    def with_std(self, std: float) -> "Spectrum":
        """The same shape with this standard deviation."""
        return replace(self, level=self.level * std * std / self.variance)

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        inside = (omega >= self.edges[0]) & (omega <= self.edges[-1])
        with np.errstate(all="ignore"):
            values = self.shape(omega.clip(self.edges[0], self.edges[-1]))
        return np.where(inside, self.level * values, 0.0)

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The quadrature of the whole spectrum, for what does not oscillate."""
        return self.quadrature()

    @property
    def variance(self) -> float:
        return float(self.lines[1].sum())

    def quantiles(self, shares: ArrayLike) -> np.ndarray:
        """About the frequencies below which these shares of the variance lie."""
        omega, masses = self.lines
        return np.interp(np.asarray(shares), (masses.cumsum() - masses / 2) / masses.sum(), omega)

    def quadrature(
        self, low: float = 0.0, high: float = math.inf, spacing: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in a band, and the variance at each, on panels no wider than `spacing`."""
        low, high = max(low, self.edges[0]), min(high, self.edges[-1])
        if low >= high:
            return np.empty(0), np.empty(0)
        inner = self.edges[(self.edges > low) & (self.edges < high)]
        even = np.linspace(low, high, 2 + int((high - low) / spacing))
        omega, weights = _rule(np.union1d(inner, even), _NODES, _WEIGHTS)
        return omega.ravel(), (weights * self(omega)).ravel()

    def folded(self, lags: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Angles per step, and complex masses, that give the half hats at lags up to `lags`.

        The integral of (1 - u) K((l - u) dt) over u from 0 to 1 is the real part of the sum of
        mass * exp(i l angle). Frequencies that differ by 2 pi / dt have the same angle.
        """
        from scipy.interpolate import CubicSpline

        band, spacing = 2 * math.pi / dt, math.pi / (lags * dt)
        omega, masses = self.lines
        above = (masses / (1 + (omega * dt / 2) ** 2))[::-1].cumsum()[::-1]  # of a step's variance
        highest = omega[above > _OMITTED * (masses @ _half_hat(omega * dt).real)][-1]
        top = self.edges[np.searchsorted(self.edges[:-1], highest)]
        bands = max(1, math.ceil(min(self.smooth_above, top) / band))
        limits.require(
            len(_NODES) * min(bands * band, top) / spacing,
            _MOST_NODES,
            "frequencies of a noise",
            "The noise is too fast for so long a run. Check its unit, or use kind: white.",
        )
        omega, masses = self.quadrature(high=bands * band, spacing=spacing)
        angles, masses = omega * dt, masses * _half_hat(omega * dt)
        if top <= bands * band:
            return angles, masses
        # The smooth rest is summed over its bands at a few angles, and interpolated.
        grid = np.linspace(0, 2 * math.pi, 257)
        aliases = grid[:, None] + 2 * math.pi * (bands + np.arange(_ALIASES))
        slopes = self(aliases / dt) / (aliases * dt)
        omega, far = self.quadrature(low=(bands + _ALIASES) * band)
        curved = (slopes / aliases).sum(1) + (far / (omega * dt) ** 2).sum() / (2 * math.pi)
        rest = curved * (1 - np.exp(-1j * grid)) - 1j * slopes.sum(1)  # the half hats, summed
        more, weights = _rule(np.linspace(0, 2 * math.pi, 2 * lags + 65), _NODES, _WEIGHTS)
        return np.append(angles, more), np.append(masses, weights * CubicSpline(grid, rest)(more))


def harmonics(angles: np.ndarray, masses: np.ndarray, lags: int) -> np.ndarray:
    """The real part of the sum of mass * exp(i l angle), for l from 0 to `lags`.

    Each angle is a point of an even grid plus an offset, in which the exponential is expanded.
    """
    from scipy.fft import next_fast_len, rfft

    cells = next_fast_len(4 * lags + 4, real=True)
    place = angles * (cells / (2 * math.pi))
    nearest = place.round()
    offset, cell = place - nearest, nearest.astype(np.int64) % cells
    total, turn = np.zeros(lags + 1), 2j * math.pi / cells * np.arange(lags + 1)
    for part, unit in [(masses.real, 1), (masses.imag, 1j)][: 1 + np.iscomplexobj(masses)]:
        factor = np.full(lags + 1, unit, complex)
        for power in range(1, 14):  # (pi/4)^13 / 13! is 7e-12
            total += (factor * rfft(np.bincount(cell, part, cells))[: lags + 1].conj()).real
            part, factor = part * offset, factor * turn / power
    return total


def _half_hat(angle: np.ndarray) -> np.ndarray:
    """The integral of (1 - u) exp(-i angle u) over u from 0 to 1."""
    odd = np.where(angle < 1e-3, angle / 6, (angle - np.sin(angle)) / angle**2)
    return 2 * (np.sin(angle / 2) / angle) ** 2 - 1j * odd


def _rule(edges: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    radius = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + radius * (1 + nodes), radius * weights


def _defined(shape: Density, omega: np.ndarray) -> slice:
    """All but the ends at which a formula that has long since died out overflows to inf/inf."""
    with np.errstate(all="ignore"):
        mass = shape(omega) * omega
    finite = np.flatnonzero(np.isfinite(mass))
    if len(finite) < 20:
        return slice(None)
    dead = np.abs(mass) <= _NEGLIGIBLE * mass[finite].max()
    first, last = finite[0], finite[-1] + 1
    return slice(
        first if dead[first : first + 5].all() else 0, last if dead[last - 5 : last].all() else None
    )


def _checked(shape: Density, edges: np.ndarray, *rule: np.ndarray) -> np.ndarray:
    """Each panel's integral."""
    omega, weights = _rule(edges, *rule)
    with np.errstate(all="ignore"):
        values = shape(omega)
        masses = values * weights
    lost = ~np.isfinite(masses)
    negative = masses < -_NEGLIGIBLE * np.abs(masses[~lost]).sum()
    for wrong, fault in ((lost, "not a finite number"), (negative, "negative")):
        if wrong.any():
            at = omega[wrong][np.abs(np.log(omega[wrong])).argmin()]
            raise InputError(
                f"the density is {fault} at {at:.4g} rad/s ({at / 2 / math.pi:.4g} Hz). It must "
                "be zero or more at every positive frequency; max(0, ...) cuts a formula off."
            )
    return masses.sum(1)


def _require_finite_variance(edges: np.ndarray, masses: np.ndarray, error: float) -> None:
    total = masses.sum()
    if not total > 0:
        raise InputError("the density is zero everywhere. Remove the noise, or check the formula.")
    if masses[edges[1:] > 10.0 ** (_DECADES - 1)].sum() > 1e-4 * total:
        raise InputError(
            "the density falls off too slowly at high frequencies to have a finite variance. Cut "
            "it off, as by step(10 - f). For a flat spectrum use kind: white, with sigma = "
            "sqrt(2 pi S) if S is two-sided in rad/s; for a power law, kind: fractional."
        )
    if masses[edges[:-1] < 10.0 ** (1 - _DECADES)].sum() > 1e-4 * total or error > 1e-5 * total:
        raise InputError(
            "the density has a pole with infinite variance. Round it off, as in 1/(0.01 + f), or "
            "for a power law use kind: fractional."
        )
