"""Format 1 of result.nc: where each part of a solution goes. docs/results.md describes it.

The file holds doubles, 32-bit integers and text attributes only, so that any netCDF reader opens
it. Records are attributes that hold JSON. Names may be added within a format, never changed.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from torchfpk import __version__
from torchfpk.result.band import student_band
from torchfpk.solution import MOMENTS, Evolution, Moments, Reference, Solution

FORMAT_VERSION = 1
ERROR_PREFIX = "error_"
_AXES = ("<first>", "<second>")  # until the states' names are known to be free
_Variables = dict[str, xr.Variable]


def to_dataset(
    solution: Solution, model: Mapping[str, Any], config: Mapping[str, Any]
) -> xr.Dataset:
    """The content of result.nc."""
    evolution = solution.evolution
    reached = len(evolution.times)
    variables = _evolution(evolution, solution.axes) | _paths(solution, reached)
    if solution.replicates:
        variables |= _replicates(solution.replicates, variables)
    if solution.reference is not None:
        variables |= _reference(solution.reference, reached)
    for measure, values in solution.errors.items():
        variables[ERROR_PREFIX + measure] = _variable(
            ("time",), values[:reached], f"{measure} error against the reference"
        )
    attributes = {
        "format_version": np.int32(FORMAT_VERSION),
        "torchfpk_version": __version__,
        "status": evolution.status,
        "failure": evolution.failure,
        "states": to_json(solution.names),
        "model": to_json(model),
        "config": to_json(config),
        "checks": to_json([asdict(check) for check in solution.checks]),
        "seconds": to_json({**solution.seconds, "reference": solution.seconds.get("reference", 0)}),
        "statistics": to_json(solution.statistics),
    }
    return _name_axes(xr.Dataset(variables, attrs=attributes), solution.names)


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON in ASCII. A number that is not finite becomes null."""
    return json.dumps(_plain(value), allow_nan=False, indent=indent)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _name_axes(dataset: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """Name the grid's axes after the states. One whose name the file uses gains an underscore."""
    taken = {*dataset.variables, *dataset.dims}
    for axis, state, other in zip(_AXES, names, names[::-1], strict=True):
        name = state
        while name in taken or name == other:
            name += "_"
        taken.add(name)
        dataset[axis].attrs["long_name"] = state
        dataset = dataset.rename({axis: name})
    return dataset


def _variable(dims: tuple[str, ...], values: Any, meaning: str, dtype: type = float) -> xr.Variable:
    return xr.Variable(dims, np.array(values, dtype=dtype), {"long_name": meaning})


def _evolution(evolution: Evolution, axes: tuple[np.ndarray, ...]) -> _Variables:
    snapshots, grid = len(evolution.times), (len(axes[0]), len(axes[1]))
    dense = ("dense_time",)
    variables = {
        "time": _variable(("time",), evolution.times, "snapshot time"),
        **{axis: _variable((axis,), nodes, "") for axis, nodes in zip(_AXES, axes, strict=True)},
        "pdf": _variable(
            ("time", *_AXES), evolution.pdf.reshape(snapshots, *grid), "joint probability density"
        ),
        "state_index": _variable(("state_index",), [1, 2], "first or second state", np.int32),
        **_moments(evolution.moments, "", "dense_time", "the density"),
        "mass": _variable(dense, evolution.mass, "integral of the density"),
        "negative_mass": _variable(dense, evolution.negative_mass, "mass below zero, unsigned"),
        "outflow": _variable(dense, evolution.outflow, "net mass lost at the edges so far"),
    }
    drift = evolution.drift.reshape(snapshots, 2, *grid)
    diffusion = evolution.diffusion.reshape(snapshots, 2, 2, *grid)
    for i, axis in enumerate(_AXES):
        variables[f"marginal_{i + 1}"] = _variable(
            (*dense, axis),
            evolution.marginals[i].reshape(-1, grid[i]),
            f"marginal density of state {i + 1}",
        )
        variables[f"drift_{i + 1}"] = _variable(("time", *_AXES), drift[:, i], f"drift a_{i + 1}")
        for j in range(2):
            variables[f"diffusion_{i + 1}{j + 1}"] = _variable(
                ("time", *_AXES), diffusion[:, i, j], f"diffusion coefficient b_{i + 1}{j + 1}"
            )
    if len(evolution.frame_times):
        variables["frame_time"] = _variable(("frame_time",), evolution.frame_times, "time")
        variables["frames"] = _variable(
            ("frame_time", *_AXES), evolution.frames, "joint probability density, for animation"
        )
    return variables


def _moments(moments: Moments, prefix: str, time: str, source: str) -> _Variables:
    values = moments.values.reshape(-1, 2, len(MOMENTS))
    return {
        time: _variable((time,), moments.times, "time"),
        **{
            prefix + name: _variable((time, "state_index"), values[..., k], f"{name} of {source}")
            for k, name in enumerate(MOMENTS)
        },
        f"{prefix}correlation": _variable((time,), moments.correlation, f"correlation of {source}"),
    }


def _paths(solution: Solution, reached: int) -> _Variables:
    variables = _moments(solution.path_moments, "path_", "path_time", "the sampled paths")
    for i, edges in enumerate(solution.bin_edges, start=1):
        variables[f"bin_edge_{i}"] = _variable((f"bin_edge_{i}",), edges, f"edges along state {i}")
    bins = (len(edges) - 1 for edges in solution.bin_edges)
    variables["counts"] = _variable(
        ("time", "bin_1", "bin_2"),
        solution.counts[:reached].reshape(reached, *bins),
        "sampled paths in each bin",
        np.int32,
    )
    return variables


def _replicates(replicates: tuple[Evolution, ...], mean: _Variables) -> _Variables:
    moments = np.stack([each.moments.values for each in replicates])
    stacks = {name: moments[..., k] for k, name in enumerate(MOMENTS)}
    stacks["correlation"] = np.stack([each.moments.correlation for each in replicates])
    for i in range(2):
        stacks[f"marginal_{i + 1}"] = np.stack([each.marginals[i] for each in replicates])
    variables = {}
    for name, stack in stacks.items():
        dims, meaning = tuple(map(str, mean[name].dims)), mean[name].attrs["long_name"]
        variables[f"replicate_{name}"] = _variable(("replicate", *dims), stack, meaning)
        band = student_band(mean[name].values, stack)
        for side, limit in zip(("lower", "upper"), band, strict=True):
            variables[f"{name}_{side}"] = _variable(dims, limit, f"{meaning}, {side} 95% limit")
    return variables


def _reference(reference: Reference, reached: int) -> _Variables:
    pdf = _variable(("time", *_AXES), reference.pdf[:reached], "joint density of the reference")
    pdf.attrs |= {"kind": reference.kind, "samples": float(reference.samples)}
    return {
        "reference_pdf": pdf,
        "reference_cells": _variable(
            ("time", "cell_1", "cell_2"),
            reference.cells[:reached],
            "probability of the reference in equal cells that tile the box",
        ),
        **_moments(reference.moments, "reference_", "reference_time", "the reference"),
    }
