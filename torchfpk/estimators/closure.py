"""The coefficients of a pair's equation: what must be estimated, and what is known.

For a pair z of the states of dY = f dt + g dB^H,

    dp/dt = - d_i(a_i p) + d_i d_j(b_ij p)
    a_i   = E[ f_i + sum_kl (d_l g_ik) D_lk | z ]
    b_ij  = E[ sum_k g_ik D_jk | z ]

A factor that depends on z and t alone comes out of the mean and stays exact. What remains are the
*targets*: numbers on each path whose conditional means an estimator has to find.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.grid import Grid, pair_block
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import differentiate, filled, functions, is_zero, sigma_column
from torchfpk.paths.statistics import PathStatistics
from torchfpk.paths.tangent import Record
from torchfpk.problem import Entry, System


@dataclass(frozen=True)
class Target:
    """One quantity to estimate; i and j count within the pair, and k is a noise.

    tangent:    D_jk, where the pair's rows of g_k are known
    product:    g_ik D_jk, where they depend on other states
    correction: sum_l (d_l g_ik) D_lk, likewise
    drift:      f_i, less its value with the other states at their linear regression on z
    """

    kind: Literal["tangent", "product", "correction", "drift"]
    i: int = 0
    j: int = 0
    k: int = 0

    def parity(self, columns: tuple[int, ...]) -> int:
        """Its sign on a mirrored path, given the parity of each column of sigma."""
        return {"tangent": columns[self.k], "product": 1}.get(self.kind, -1)


class Closure:
    """Turns records into targets, and the targets' conditional means into a and b."""

    def __init__(
        self,
        system: System,
        pair: tuple[int, ...],
        grid: Grid,
        stats: PathStatistics,
        device: torch.device,
    ) -> None:
        self.system, self.pair = system, pair
        self._mesh = grid.mesh(device)
        self._hidden = [state for state in range(len(system.names)) if state not in pair]
        self._regression = self._mesh.new_tensor(_regression(stats, pair, self._hidden))
        self._records = Clock(float(stats.times[-1]), len(stats.times) - 1)

        probe = [self._mesh.new_full((1,), mean) for mean in stats.mean[-1]]
        (_, drift), *columns = (differentiate(f, probe[0] * 0, probe) for f in functions(system))
        self.targets = [
            Target("drift", i) for i in (0, 1) if any((pair[i], h) in drift for h in self._hidden)
        ]
        self._known: list[int] = []  # noises whose rows for the pair depend on z and t alone
        for k, (column, slopes) in enumerate(columns):
            rows = [i for i in (0, 1) if not is_zero(column[pair[i]])]
            if any((state, h) in slopes for state in pair for h in self._hidden):
                self.targets += [Target("product", i, j, k) for i in rows for j in (0, 1)]
                self.targets += [Target("correction", i, k=k) for i in rows]
            elif rows:
                self._known.append(k)
                if not system.noises[k].white:
                    self.targets += [Target("tangent", j=j, k=k) for j in (0, 1)]
        self._refuse_undefined_nodes(stats)

    @property
    def noises(self) -> set[int]:
        """The noises whose tangents the targets need."""
        return {target.k for target in self.targets if target.kind != "drift"}

    @property
    def estimates_drift(self) -> bool:
        return any(target.kind == "drift" for target in self.targets)

    def observe(self, record: Record) -> tuple[Tensor, Tensor]:
        """The pair's position (2, paths) and the targets (targets, paths)."""
        system, pair, time, states = self.system, self.pair, record.time, record.states
        position = torch.stack([states[state] for state in pair])
        if self.estimates_drift:
            actual = system.drift(time, states)
            expected = system.drift(time, self._lift(position, self._regression[record.index]))
        columns = {
            k: differentiate(sigma_column(system, k), time, states)
            for k in self.noises.difference(self._known)
        }
        values = []
        for target in self.targets:
            row, tangent = pair[target.i], record.tangents[target.k]
            value: Entry
            if target.kind == "drift":
                value = actual[row] - expected[row]
            elif target.kind == "tangent":
                value = tangent[pair[target.j]]
            elif target.kind == "product":
                value = columns[target.k][0][row] * tangent[pair[target.j]]
            else:
                slopes = columns[target.k][1].items()
                value = sum((slope * tangent[j] for (i, j), slope in slopes if i == row), 0.0)
            values.append(filled(value, position[0]))
        return position, torch.stack(values) if values else position[:0]

    def coefficients(self, start: float, stop: float, means: Tensor) -> tuple[Tensor, Tensor]:
        """a (2, n1, n2) and b (2, 2, n1, n2) over an interval, in float64.

        `means` (targets, n1, n2) belong to the middle of the interval.
        """
        system, pair = self.system, self.pair
        middle = (start + stop) / 2
        time = self._mesh.new_full((), middle)
        states = self._lift(self._mesh, self._regression_at(middle))
        drift = system.drift(time, states)
        a = torch.stack([filled(drift[state], self._mesh[0]) for state in pair])
        b = a.new_zeros(2, *a.shape)
        factors = [noise.tangent_scale(start, stop) for noise in system.noises]
        estimated = dict(zip(self.targets, means, strict=True))

        for k in self._known:
            column, slopes = differentiate(sigma_column(system, k), time, states)
            for j in (0, 1):
                tangent = factors[k] * estimated.get(Target("tangent", j=j, k=k), column[pair[j]])
                for i in (0, 1):
                    if not is_zero(column[pair[i]]):
                        b[i, j] += column[pair[i]] * tangent
                    if (pair[i], pair[j]) in slopes:
                        a[i] += slopes[pair[i], pair[j]] * tangent
        for target, mean in estimated.items():
            if target.kind == "drift":
                a[target.i] += mean
            elif target.kind == "correction":
                a[target.i] += factors[target.k] * mean
            elif target.kind == "product":
                b[target.i, target.j] += factors[target.k] * mean
        return a, b

    def _lift(self, position: Tensor, regression: Tensor) -> list[Tensor]:
        """All states from the pair: the others at their linear regression on it."""
        states = dict(zip(self.pair, position, strict=True))
        if self._hidden:
            design = torch.cat([position, torch.ones_like(position[:1])])
            guesses = torch.tensordot(regression.to(position.dtype), design, dims=1)
            states |= dict(zip(self._hidden, guesses, strict=True))
        return [states[state] for state in sorted(states)]

    def _regression_at(self, time: float) -> Tensor:
        index, fraction = self._records.bracket(time)
        return torch.lerp(self._regression[index], self._regression[index + 1], fraction)

    def _refuse_undefined_nodes(self, stats: PathStatistics) -> None:
        end = float(stats.times[-1])
        a, b = self.coefficients(end, end, self._mesh.new_ones(len(self.targets), 1, 1))
        undefined = ~(a.sum(0) + b.sum((0, 1))).isfinite()
        if bool(undefined.any()):
            node = self._mesh[:, undefined][:, 0].tolist()
            names = (self.system.names[state] for state in self.pair)
            where = ", ".join(f"{name} = {y:.4g}" for name, y in zip(names, node, strict=True))
            raise InputError(
                f"The drift or sigma is not finite at {where}, which is inside the box. "
                "Set model.bounds to a box on which the equations are defined."
            )


def _regression(stats: PathStatistics, pair: tuple[int, ...], hidden: list[int]) -> np.ndarray:
    """Slopes and intercept of the hidden states on the pair, (records, hidden, 3)."""
    std = stats.std[:, list(pair)]
    unit = np.where(std > 0, std, 1.0)[:, None, :]
    correlation = pair_block(stats.covariance, pair) / unit / unit.transpose(0, 2, 1)
    cross = stats.covariance[:, hidden][:, :, list(pair)]
    slopes = (cross / unit) @ np.linalg.pinv(correlation, 1e-8, hermitian=True) / unit
    intercept = stats.mean[:, hidden, None] - slopes @ stats.mean[:, list(pair), None]
    return np.concatenate([slopes, intercept], axis=-1)
