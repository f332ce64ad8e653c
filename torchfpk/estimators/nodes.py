"""The values of known functions at a grid's nodes, where the formula itself may fail.

A formula such as u / (1 - exp(-u)) is 0/0 at u = 0, and loses every digit within round-off of it.
Nodes are round numbers, so they do land there. Each node is therefore set beside points close by.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfpk.grid import Grid

_NEARBY = 1e-3  # cells; (1 - cos(u)) / u^2 has half its digits here, and curvature hardly shows
_OCTAVES = 8  # of the distance, over which a function must keep rising or falling to a pole
_SLANT = 0.618034  # of the line through a node, so that it follows no axis and no diagonal


def node_values(
    function: Callable[[Tensor], Tensor], grid: Grid, mesh: Tensor
) -> tuple[Tensor, bool]:
    """A function from positions (d, ...) to fields (fields, ...), or its limit, at each node.

    The values are NaN at a pole, and where the formula is undefined. With them comes whether it
    failed at any node.

    A pole on the edge of the box is no fault, since the domain may end there. That node stands for
    half a cell, and gets the value in the middle of it.
    """
    column = (-1,) + (1,) * len(mesh)
    low, high = (mesh.new_tensor(ends).view(column) for ends in zip(*grid.bounds, strict=True))
    cell = mesh.new_tensor(grid.spacing).view(column)
    step = _NEARBY * cell * mesh.new_tensor([1, _SLANT][: len(mesh)]).view(column)

    def at(position: Tensor) -> Tensor:
        inside = torch.minimum(position, 2 * high - position)
        return function(torch.maximum(inside, 2 * low - inside))

    here = function(mesh)
    near, middle, far = (
        torch.stack([at(mesh + distance * step), at(mesh - distance * step)])
        for distance in (1, 2, 4)
    )
    inner, outer = (near - middle).abs().amax(0), (middle - far).abs().amax(0)
    round_off = 1e-9 * near.abs().amax(0)
    failed = ~here.isfinite() | ((here - near).abs().amin(0) > 4 * outer + round_off)
    # On the way to a limit the changes shrink. On the way to a pole, even a logarithm's, they
    # do not, and they are a good part of the value: unlike the round-off near a limit.
    pole = (inner > 0.9 * outer) & (inner > 0.01 * near.abs().amax(0))
    if bool((failed & pole).any()):
        # Terms that cancel leave round-off, which is all of the value too, but goes up and down.
        sides = [[at(mesh + side * 2**k * step) for side in (1, -1)] for k in range(_OCTAVES)]
        changes = torch.stack([torch.stack(pair) for pair in sides]).diff(dim=0)
        pole &= (changes.sign().sum(0).abs() == _OCTAVES - 1).any(0)
    inwards = mesh.clamp(low + cell / 4, high - cell / 4)
    at_pole = function(inwards).where((inwards != mesh).any(0), torch.nan)
    values = torch.where(failed, torch.where(pole, at_pole, near.mean(0)), here)
    return values, bool(failed.any())
