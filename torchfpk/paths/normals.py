"""Standard normals that are a function of a seed, a source, a row and a path.

Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns those into bits, and Box and Muller's
method turns the bits into normals. The radius has 44 bits, so the tails are true out to 7.8
standard deviations. Tensors and compiled code follow the same functions, and agree to round-off.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

GROUP = 4  # rows that come from one counter
BLOCK = 256  # paths that are balanced together
_WORD = 0xFFFFFFFF
_CPU_VALUES = 2**16  # that torch works on at once, to stay in the cache
_DEVICE_VALUES = 2**24


def philox(counter: list[Any], key: list[Any]) -> list[Any]:
    """Four random 32-bit words from four and a key of two, each held in 64 bits."""
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, c = ((second >> 32) ^ b ^ low) & _WORD, ((first >> 32) ^ d ^ high) & _WORD
        b, d = second, first
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return [a, b & _WORD, c, d & _WORD]


def random_words(seed: Any, source: Any, group: Any, path: Any) -> list[Any]:
    """The bits of one group of a path's rows."""
    return philox([path & _WORD, path >> 32, group, source], [seed & _WORD, (seed >> 32) & _WORD])


def box_muller(
    words: list[Any], real: Callable[[Any], Any], log: Any = torch.log, sin: Any = torch.sin
) -> list[Any]:
    """Two normals from each two words. `real` converts whole numbers below 2^31."""
    found = []
    for first, second in zip(words[::2], words[1::2], strict=True):
        fine = real(((first & 1) << 12) | (second & 0xFFF)) + 0.5
        uniform = real((first >> 1) & 0x7FFFFFFF) * 2.0**-31 + fine * 2.0**-44
        # An angle in a half circle, and a side.
        angle = (real((second >> 12) & 0x7FFFF) + (0.5 - 2**18)) * (math.pi * 2.0**-19)
        side = real((second >> 30) & 2) - 1.0
        radius = (-2.0 * log(uniform)).sqrt()
        found += [radius * sin(angle), radius * side * sin(math.pi / 2 - angle.abs())]
    return found


def normals(seed: int, source: int, rows: int, paths: range, like: Tensor) -> Tensor:
    """(rows, paths). Different sources are independent, and so are rows and paths."""
    path = torch.arange(paths.start, paths.stop, device=like.device)
    groups = torch.arange(-(-rows // GROUP), device=like.device)
    found = like.new_empty(len(groups), GROUP, len(paths))
    at_once = _CPU_VALUES if like.is_cpu else _DEVICE_VALUES
    for group in groups.split(1 + at_once // len(paths)):
        words = random_words(seed, source, group[:, None], path)
        found[group] = torch.stack(box_muller(words, lambda whole: whole.to(like.dtype)), dim=1)
    return found.flatten(0, 1)[:rows]


def balanced(normals: Tensor) -> Tensor:
    """Blocks of normal vectors whose sample mean and covariance are close to exact.

    They are (dimensions, paths), from independent normals (2 dimensions, paths). The directions
    come from a random orthonormal frame that sums to zero, and the lengths are independent chi
    variables. So each vector on its own is exactly N(0, I), and nothing is biased.
    """
    first, second = normals.unflatten(1, (-1, BLOCK)).transpose(0, 1).chunk(2, dim=1)
    first = first - first.mean(2, keepdim=True)
    factor = torch.linalg.cholesky_ex(first @ first.mT).L
    frame = torch.linalg.solve_triangular(factor, first, upper=False)
    stretch = (second.square().sum(1) / frame.square().sum(1)).sqrt()
    return (frame * stretch[:, None]).transpose(0, 1).flatten(1).contiguous()
