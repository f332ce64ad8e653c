"""A noise's autocovariance as quadrature weights that obey a recursion.

The autocovariance is integrated exactly against the piecewise linear interpolant of the rest
(product integration). The weights at lags of one step and more are then fitted by a sum of
geometric sequences, so a convolution with them costs a few operations per step, however long the
history.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Kernel:
    """Weights in multiples of `unit`.

    The newest node weighs `newest`. A node l >= 1 steps back weighs sum(inner * decay^(l - 1)),
    except the node at time 0, which weighs sum(oldest * decay^(l - 1)). The three arrays are
    complex if the autocovariance oscillates; a weight is then the real part of its sum.
    """

    newest: float
    decay: np.ndarray  # (modes,)
    inner: np.ndarray
    oldest: np.ndarray
    unit: float = 1.0
