"""The memory kernel H (2H - 1) u^(2H - 2) as quadrature weights that obey a recursion.

The kernel is integrated exactly against the piecewise linear interpolant of the rest (product
integration). The weights at lags of one step and more are then fitted by a sum of geometric
sequences, so a convolution with them costs a few operations per step, however long the history.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

TOLERANCE = 2e-5  # on the relative error of every weight


@dataclass(frozen=True, eq=False)
class Kernel:
    """Weights for unit steps. Multiply by dt^(2H - 1) for steps of dt.

    The newest node weighs `newest`. A node l >= 1 steps back weighs sum(inner * decay^(l - 1)),
    except the node at time 0, which weighs sum(oldest * decay^(l - 1)).
    """

    newest: float
    decay: np.ndarray  # (modes,)
    inner: np.ndarray
    oldest: np.ndarray


def exact_weights(hurst: float, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel against the whole hat at each lag >= 1, and against its half towards lag 0."""
    lags = lags.astype(np.longdouble)
    with np.errstate(divide="ignore"):
        ahead, behind = (np.expm1(2 * hurst * np.log1p(sign / lags)) for sign in (1, -1))
    scale = 0.5 * lags ** (2 * hurst)
    return (scale * (ahead + behind)).astype(float), (scale * (behind + 2 * hurst / lags)).astype(
        float
    )


@lru_cache(maxsize=32)
def fit_kernel(hurst: float, steps: int) -> Kernel:
    """The shortest sum that meets TOLERANCE at every lag up to `steps`, for H > 1/2."""
    reach = max(steps, 64)
    lags = np.unique(np.geomspace(1, reach, 400).round())
    # The weights are proportional to H - 1/2 in the limit, and lose their digits on the way.
    safe = max(hurst, 0.5 + 1e-6)
    targets = [w * (hurst - 0.5) / (safe - 0.5) for w in exact_weights(safe, lags)]
    for modes in range(6, 60):
        # Rounding first makes the recursion in float32 the very one that is fitted.
        rates = np.geomspace(0.3 / reach, 3.0, modes - 2)
        decay = np.r_[1.0, np.exp(-rates), 0.0].astype(np.float32).astype(float)
        basis = decay ** (lags[:, None] - 1)
        designs = [basis / target[:, None] for target in targets]
        fits = [np.linalg.lstsq(design, np.ones(len(lags)), rcond=None)[0] for design in designs]
        if all(np.abs(d @ fit - 1).max() < TOLERANCE for d, fit in zip(designs, fits, strict=True)):
            return Kernel(0.5, decay, *fits)
    raise ArithmeticError(f"No sum of exponentials fits the kernel for H={hurst}, {steps} steps.")
