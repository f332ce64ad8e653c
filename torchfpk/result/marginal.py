"""The law of one state over time: its probabilities, quantiles and crossing rates, as arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import xarray as xr

from torchfpk.accuracy.counted import SHARES, share_below
from torchfpk.accuracy.cumulative import LowerTail
from torchfpk.result.layout import COUNTED, ESCAPED
from torchfpk.result.run import model_quantities, record, snapshot_rows, stored

Side = Literal["both", "above", "below"]


@dataclass(frozen=True, eq=False)
class Marginal:
    """Answers are (T, k) for k levels or probabilities. Nothing here checks or warns."""

    nodes: np.ndarray  # (n,)
    periodic: bool
    densities: np.ndarray  # (T, n)
    escaped: np.ndarray  # (2, T, 1), the mass at minus and at plus infinity
    upward: np.ndarray | None  # (T, n), the crossing rates at the nodes
    replicates: tuple["Marginal", ...] = ()
    counted: dict[int, np.ndarray] = field(default_factory=dict)  # paths' quantiles, by row
    halved: bool = False  # whether an end node's cell lies half beyond the range, as a quantity's

    @classmethod
    def of(cls, dataset: xr.Dataset, axis: int) -> "Marginal":
        """That of a result's first state, 0, or of its second."""
        nodes = dataset.variables[dataset.variables["pdf"].dims[axis + 1]].values
        periodic = record(dataset, "states")[axis] in (record(dataset, "periodic") or ())

        halved = record(dataset, "states")[axis] in model_quantities(dataset)

        def read(replicate: int | None) -> Marginal:
            def part(name: str) -> np.ndarray | None:
                if replicate is None:
                    return stored(dataset, name)
                stack = stored(dataset, f"replicate_{name}")
                return stored(dataset, name) if stack is None else stack[replicate]

            densities = np.asarray(part(f"marginal_{axis + 1}"))
            none = np.zeros((len(densities), 1))
            escaped = [none if side is None else side[:, [axis]] for side in map(part, ESCAPED)]
            upward = part(f"upward_{axis + 1}")
            return cls(nodes, periodic, densities, np.array(escaped), upward, halved=halved)

        means = stored(dataset, "replicate_mean")
        count = 0 if means is None else len(means)
        counted = {}
        if (quantiles := stored(dataset, COUNTED)) is not None:
            rows = zip(snapshot_rows(dataset).tolist(), quantiles[:, axis], strict=True)
            counted = {row: levels for row, levels in rows if np.isfinite(levels).all()}
        return replace(read(None), replicates=tuple(map(read, range(count))), counted=counted)

    def at(self, rows: list[int]) -> Self:
        """The same at some of its times."""
        return replace(
            self,
            densities=self.densities[rows],
            escaped=self.escaped[:, rows],
            upward=None if self.upward is None else self.upward[rows],
            replicates=tuple(each.at(rows) for each in self.replicates),
            counted={
                new: self.counted[old]
                for new, old in enumerate(np.arange(len(self.densities))[rows].tolist())
                if old in self.counted
            },
        )

    @property
    def ends(self) -> tuple[float, float]:
        """The box, or the period."""
        half = np.ptp(self.nodes) / (len(self.nodes) - 1) / 2 if self.periodic else 0
        return self.nodes[0] - half, self.nodes[-1] + half

    def outside(self, levels: np.ndarray, side: Side) -> np.ndarray:
        """(k,): whether all that `exceedance` asks for lies past the ends, round-off apart."""
        if side == "both":
            return self.outside(levels, "above") & self.outside(-levels, "below")
        low, high = self.ends
        return (levels - high if side == "above" else low - levels) > 1e-9 * (high - low)

    def wrap(self, levels: np.ndarray) -> np.ndarray:
        """The levels, moved into the period if there is one."""
        low, high = self.ends
        return low + (levels - low) % (high - low) if self.periodic else levels

    def exceedance(self, levels: np.ndarray, side: Side) -> np.ndarray:
        """P(|x| > level), P(x > level) or P(x < level)."""
        if side == "both":
            return self.exceedance(levels, "above") + self.exceedance(-levels, "below")
        above = side == "above"
        tail, sign = (self._upper, -1) if above else (self._lower, 1)
        values = tail.probability(sign * levels) + self.escaped[int(above)]
        for row, quantiles in self.counted.items():
            values[row] = share_below(sign * quantiles[::sign], sign * levels)
        return values

    def tail_probability(self, levels: np.ndarray) -> np.ndarray:
        """How deep in a tail each level is: the smaller of the probabilities on its two sides.

        A circle has no ends to count from. There it is the mass where the density is at most twice
        that at the level, so that a nearly flat density has no tail.
        """
        if not self.periodic:
            return np.minimum(self.exceedance(levels, "below"), self.exceedance(levels, "above"))
        densities = self.densities[:, None]
        lower = densities <= 2 * self._lower.density(levels)[..., None]
        return (densities * lower).mean(axis=-1) * np.ptp(self.ends)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Counted from the nearer end."""
        below, above = probabilities - self.escaped[0], 1 - probabilities - self.escaped[1]
        levels, low = np.empty_like(below), probabilities <= 0.5
        if low.any():
            levels[:, low] = self._lower.level(below[:, low])
        if not low.all():
            levels[:, ~low] = -self._upper.level(above[:, ~low])
        for row, quantiles in self.counted.items():
            levels[row] = np.interp(probabilities, SHARES, quantiles)
        return np.select([below <= 0, above <= 0], [-np.inf, np.inf], levels)

    def crossing_rate(self, levels: np.ndarray) -> np.ndarray:
        """Rice's integral, interpolated between the nodes as a density is."""
        assert self.upward is not None
        return LowerTail(self.nodes, self.upward, self.periodic).density(levels)

    @cached_property
    def _lower(self) -> LowerTail:
        return LowerTail(self.nodes, self._at_nodes, self.periodic)

    @cached_property
    def _upper(self) -> LowerTail:
        return LowerTail(-self.nodes[::-1], self._at_nodes[:, ::-1], self.periodic)

    @property
    def _at_nodes(self) -> np.ndarray:
        ends = 1 + self.halved
        return self.densities * np.r_[ends, np.ones(len(self.nodes) - 2), ends]
