"""Ito's term by automatic differentiation, for a sigma that has no tree."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfpk.problem import Drift, Entry


def less_ito_term(drift: Drift, sigma: Drift, noises: int, white: Sequence[int]) -> Drift:
    """The Stratonovich drift, which can be differentiated in turn. `sigma` has its rows joined."""

    def corrected(t: Tensor, y: Sequence[Tensor]) -> list[Entry]:
        entries = list(drift(t, y))
        traced = torch.is_grad_enabled() and any(state.requires_grad for state in y)
        with torch.inference_mode(False), torch.enable_grad():
            states = [state.clone() for state in torch.broadcast_tensors(t, *y)[1:]]
            states = [
                s if traced and s.requires_grad else s.detach().requires_grad_() for s in states
            ]
            matrix = sigma(t.clone(), states)
            for column in white:
                for row, entry in enumerate(sigmas := matrix[column::noises]):
                    if not (isinstance(entry, Tensor) and entry.requires_grad):
                        continue
                    slopes = torch.autograd.grad(
                        entry.expand_as(states[0]).sum(),
                        states,
                        allow_unused=True,
                        retain_graph=True,
                        create_graph=traced,
                    )
                    for sigma_jk, slope in zip(sigmas, slopes, strict=True):
                        if slope is not None and (isinstance(sigma_jk, Tensor) or sigma_jk):
                            part = sigma_jk * slope / 2
                            entries[row] = entries[row] - (part if traced else part.detach())
        return entries

    return corrected
