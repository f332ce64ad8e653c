import numpy as np
import pytest
from scipy.integrate import quad

from torchfpk.noise.fractional import TOLERANCE, fit_kernel


@pytest.mark.parametrize("steps", [2, 500, 1_000_000])
@pytest.mark.parametrize("hurst", [0.1, 0.5 - 1e-9, 0.5 + 1e-9, 0.501, 0.65, 0.9, 0.999])
def test_the_weights_are_the_kernels_integrals_against_hats(hurst, steps):
    kernel, power = fit_kernel(hurst, steps), 2 * hurst - 2
    assert len(kernel.decay) < 48
    for lag in {2, steps // 3 + 2, steps}:
        near, far = (
            hurst
            * (power + 1)
            * quad(lambda u, s=s, k=lag: (1 - u) * (k + s * u) ** power, 0, 1)[0]
            for s in (-1, 1)
        )
        decayed = kernel.decay ** (lag - 1)
        assert kernel.oldest @ decayed == pytest.approx(near, rel=2 * TOLERANCE, abs=0)
        assert kernel.inner @ decayed == pytest.approx(near + far, rel=2 * TOLERANCE, abs=0)
    # Over one step the whole kernel integrates to H.
    assert kernel.newest + np.sum(kernel.oldest) == pytest.approx(hurst, rel=TOLERANCE)


@pytest.mark.parametrize("hurst", [0.05, 0.3])
def test_negative_weights_cancel_to_the_right_remainder(hurst):
    steps = 20_000
    kernel = fit_kernel(hurst, steps)
    powers = kernel.decay ** np.arange(steps)[:, None]
    total = kernel.newest + (powers[:-1] @ kernel.inner).sum() + powers[-1] @ kernel.oldest
    assert total == pytest.approx(hurst * steps ** (2 * hurst - 1), rel=1e-3)
