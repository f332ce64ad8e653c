"""The share of some paths at each node of a grid, which is continuous in their positions.

A path is divided between the nodes around it, in proportion to its nearness. So the difference
between two sets of paths that are close is as precise as their derivative would be.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfpk.grid import Grid
from torchfpk.sampling.histogram import Histogram, inside


def node_shares(positions: Tensor, grid: Grid, axes: Sequence[int]) -> Tensor:
    """From positions (rows, axes, paths) along some of the grid's axes, to (rows, *nodes).

    A path that is beyond the box, or has escaped, is at no node.
    """
    nodes, spacing = [grid.axes[axis] for axis in axes], grid.spacing[list(axes)]
    bounds = [(own[0] - step, own[-1] + step) for own, step in zip(nodes, spacing, strict=True)]
    corner, (rows, count, paths) = [low for low, _ in bounds], positions.shape
    fields = [positions]
    if count == 2:
        x, y = (positions - positions.new_tensor(corner)[:, None]).unbind(1)
        fields, corner = [torch.stack([y, x, x * y], 1)], [0.0, 0.0]
    cells = [len(own) + 1 for own in nodes]
    histogram = Histogram(bounds, cells, range(count), rows, positions, fields=2**count - 1)
    histogram.add(slice(None), positions, *fields)
    sums = inside(inside(histogram.sums[:, :, 0], count), count).unflatten(0, (2,) * count)
    for place, axis in enumerate(axes):
        # The first index now says whether a sum holds this axis's position as a factor.
        whole, weighted = sums.movedim(place - count, -1)
        left = torch.arange(cells[place], device=sums.device) + sums.new_tensor(
            corner[place] / spacing[place]
        )
        upper = weighted / spacing[place] - whole * left
        shares = pad(whole - upper, (0, 1)) + pad(upper, (1, 0))
        if axis in grid.periodic:
            shares[..., [1, -2]] += shares[..., [-1, 0]]
        sums = shares[..., 1:-1].movedim(-1, place - count)
    return sums / paths
