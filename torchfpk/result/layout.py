"""Format 1 of result.nc: where each part of a solution goes. docs/results.md describes it.

The file holds doubles, 32-bit integers and text attributes only, so that any netCDF reader opens
it. Records are attributes that hold JSON. Names may be added within a format, never changed.
"""

import json
import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from torchfpk import __version__
from torchfpk.accuracy.counted import SHARES
from torchfpk.result.band import student_band
from torchfpk.solution import MOMENTS, Check, Evolution, Moments, Reference, Sensitivities, Solution

FORMAT_VERSION = 1
ERROR_PREFIX = "error_"
ESTIMATE_PREFIX = "estimated_"
SENSITIVITY = "sensitivity_"
COUNTED = "counted_quantile"
ESCAPED = ("escaped_below", "escaped_above")
_AXES = ("<first>", "<second>")  # until the states' names are known to be free
_LONGEST_NAME = 255  # bytes; netCDF writes one more, but cannot read it back
_TABULAR = ("noise", "signals")  # the fields of a model that may hold tables
_LONGEST_COLUMN = 12  # that is repeated in full
_ATTRIBUTES = ("status", "failure", "model", "config", "checks", "seconds", "statistics")
_VARIABLES = ("pdf", "marginal_1", "mean", "mass", "negative_mass", "outflow")
_OF_A_FIT = ("time", "estimate", "standard_error", "lower", "upper", "observed", "innovation")
_Variables = dict[str, xr.Variable]


def to_dataset(
    solution: Solution, model: Mapping[str, Any], config: Mapping[str, Any]
) -> xr.Dataset:
    """The content of result.nc."""
    evolution, names = solution.evolution, solution.names
    reached = len(evolution.times)
    variables = _evolution(solution) | _paths(solution, reached)
    if solution.replicates:
        variables |= _replicates(solution, variables)
    if solution.quantiles is not None:
        variables["counted_share"] = _variable(("counted_share",), SHARES, "share of the paths")
        variables[COUNTED] = _variable(
            ("time", "state_index", "counted_share"),
            solution.quantiles,
            "level below which that share lies, where the grid is too coarse",
        )
    if solution.sensitivities is not None:
        variables |= _sensitivities(solution.sensitivities, len(names))
    if solution.reference is not None:
        variables |= _reference(solution.reference, reached, len(names))
    for prefix, measures, meaning in (
        (ERROR_PREFIX, solution.errors, "error against the reference"),
        (ESTIMATE_PREFIX, solution.estimated_errors, "as the audit estimates it"),
    ):
        for measure, values in measures.items():
            padded = [*values, *[math.nan] * reached][:reached]
            variables[prefix + measure] = _variable(("time",), padded, f"{measure} {meaning}")
    seconds = {**solution.seconds, "reference": solution.seconds.get("reference", 0)}
    attributes = records(model, config, solution.checks, seconds, solution.statistics) | {
        "status": evolution.status,
        "failure": evolution.failure,
        "states": to_json(names),
        "periodic": to_json([names[axis] for axis in solution.periodic]),
        "displacements": to_json([names[axis] for axis in solution.displacements]),
    }
    if solution.sensitivities is not None:
        attributes["sensitivities"] = to_json(solution.sensitivities.names)
    return xr.Dataset(_name_axes(variables, names), attrs=attributes)


def records(
    model: Mapping[str, Any],
    config: Mapping[str, Any],
    checks: Sequence[Check],
    seconds: Mapping[str, float],
    statistics: Mapping[str, Any],
) -> dict[str, Any]:
    """The attributes that every kind of file has. The model's tables stand once, in `model`."""
    if isinstance(config.get("model"), Mapping):
        config = {**config, "model": without_tables(config["model"])}
    return {
        "format_version": np.int32(FORMAT_VERSION),
        "torchfpk_version": __version__,
        "model": to_json(model),
        "config": to_json(config),
        "checks": to_json([asdict(check) for check in checks]),
        "seconds": to_json(seconds),
        "statistics": to_json(statistics),
    }


def content(dataset: xr.Dataset) -> str:
    """What a dataset holds: "density", "passage", "paths" or "fit"."""
    return dataset.attrs.get("content", "density")


def missing(dataset: xr.Dataset) -> list[str]:
    """What every result of its kind holds, and this dataset does not."""
    attributes, variables = list(_ATTRIBUTES), ["probability", "lower", "upper"]
    if content(dataset) == "paths":
        attributes, variables = [*attributes, "states"], ["time", "noise", "lost"]
    elif content(dataset) == "fit":
        attributes += ["states", "parameters", "sensors", "log_likelihood"]
        variables = [*_OF_A_FIT, *(f"observation_{key}" for key in ("time", "state", "record"))]
    elif content(dataset) != "passage":
        pair = len(json.loads(dataset.attrs.get("states", "[]"))) == 2
        attributes, variables = [*attributes, "states"], [*_VARIABLES, *["marginal_2"] * pair]
    absent = [name for name in attributes if name not in dataset.attrs]
    return absent + [name for name in variables if name not in dataset.variables]


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON in ASCII. A number that is not finite becomes null."""
    try:
        return json.dumps(value, allow_nan=False, indent=indent)
    except (TypeError, ValueError):
        return json.dumps(_plain(value), allow_nan=False, indent=indent)


def without_tables(model: Mapping[str, Any]) -> dict[str, Any]:
    """The model, with a few words in place of each long column of its noises and signals."""

    def brief(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: brief(item) for key, item in value.items()}
        if not isinstance(value, list):
            return value
        if len(value) > _LONGEST_COLUMN and isinstance(value[0], int | float):
            return f"{len(value)} numbers from {min(value):.6g} to {max(value):.6g}"
        return [brief(item) for item in value]

    return {key: brief(item) if key in _TABULAR else item for key, item in model.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def free_names(states: Sequence[str], taken: Collection[Any]) -> list[str]:
    """The states' names in a file. One whose name the file already uses gains an underscore."""
    names: list[str] = []
    for i, state in enumerate(states):
        name = unicodedata.normalize("NFC", state)  # as netCDF does
        if len(name.encode()) > _LONGEST_NAME:
            name = f"state_{i + 1}"
        while name in (*taken, *names, *states[:i], *states[i + 1 :]):
            name += "_"
        names.append(name)
    return names


def _name_axes(variables: _Variables, states: tuple[str, ...]) -> _Variables:
    """Name the grid's axes after the states."""
    taken = {*variables, *(dim for variable in variables.values() for dim in variable.dims)}
    names: dict[Any, str] = dict(zip(_AXES, free_names(states, taken), strict=False))
    for axis, state in zip(_AXES, states, strict=False):
        variables[axis].attrs["long_name"] = state
    for variable in variables.values():
        variable.dims = tuple(names.get(dim, dim) for dim in variable.dims)
    return {names.get(name, name): variable for name, variable in variables.items()}


def _variable(dims: tuple[str, ...], values: Any, meaning: str, dtype: type = float) -> xr.Variable:
    return xr.Variable(dims, np.array(values, dtype=dtype), {"long_name": meaning})


def _evolution(solution: Solution) -> _Variables:
    evolution, count = solution.evolution, len(solution.names)
    snapshots, grid = len(evolution.times), tuple(len(nodes) for nodes in solution.axes)
    dense, axes = ("dense_time",), _AXES[:count]
    field = ("time", *axes)
    density = "joint probability density" if count == 2 else "probability density"
    variables = {
        "time": _variable(("time",), evolution.times, "snapshot time"),
        **{axis: _variable((axis,), solution.axes[i], "") for i, axis in enumerate(axes)},
        "pdf": _variable(field, evolution.pdf.reshape(snapshots, *grid), density),
        "state_index": _variable(
            ("state_index",), range(1, count + 1), "first or second state", np.int32
        ),
        **_moments(evolution.moments, count, "", "dense_time", "the density"),
        "mass": _variable(dense, evolution.mass, "integral of the density"),
        "negative_mass": _variable(dense, evolution.negative_mass, "mass below zero, unsigned"),
        "outflow": _variable(dense, evolution.outflow, "net mass lost at the edges so far"),
        **_marginals_and_rates(evolution, solution),
    }
    drift = evolution.drift.reshape(snapshots, count, *grid)
    diffusion = evolution.diffusion.reshape(snapshots, count, count, *grid)
    for i in range(count):
        variables[f"drift_{i + 1}"] = _variable(field, drift[:, i], f"drift a_{i + 1}")
        for j in range(count):
            variables[f"diffusion_{i + 1}{j + 1}"] = _variable(
                field, diffusion[:, i, j], f"diffusion coefficient b_{i + 1}{j + 1}"
            )
    if len(evolution.frame_times):
        variables["frame_time"] = _variable(("frame_time",), evolution.frame_times, "time")
        variables["frames"] = _variable(
            ("frame_time", *axes), evolution.frames, f"{density}, for animation"
        )
    return variables


def _marginals_and_rates(evolution: Evolution, solution: Solution) -> _Variables:
    """What the probabilities and rates on the dense axis are computed from."""
    variables = {}
    for i, nodes in enumerate(solution.axes):
        dims = ("dense_time", _AXES[i])
        variables[f"marginal_{i + 1}"] = _variable(
            dims,
            evolution.marginals[i].reshape(-1, len(nodes)),
            f"marginal density of state {i + 1}",
        )
        if evolution.upward and i in solution.displacements:
            variables[f"upward_{i + 1}"] = _variable(
                dims,
                evolution.upward[i].reshape(-1, len(nodes)),
                f"rate of upward crossings by state {i + 1}",
            )
    if solution.evolution.escaped is not None:
        escaped = solution.evolution.escaped if evolution.escaped is None else evolution.escaped
        for side, (name, sign) in enumerate(zip(ESCAPED, ("minus", "plus"), strict=True)):
            variables[name] = _variable(
                ("dense_time", "state_index"),
                escaped[..., side],
                f"mass that has escaped to {sign} infinity",
            )
    return variables


def _moments(moments: Moments, count: int, prefix: str, time: str, source: str) -> _Variables:
    values = moments.values.reshape(-1, count, len(MOMENTS))
    return {
        time: _variable((time,), moments.times, "time"),
        **{
            prefix + name: _variable((time, "state_index"), values[..., k], f"{name} of {source}")
            for k, name in enumerate(MOMENTS)
        },
        f"{prefix}correlation": _variable((time,), moments.correlation, f"correlation of {source}"),
    }


def _paths(solution: Solution, reached: int) -> _Variables:
    count = len(solution.names)
    variables = _moments(solution.path_moments, count, "path_", "path_time", "the sampled paths")
    for i, edges in enumerate(solution.bin_edges, start=1):
        variables[f"bin_edge_{i}"] = _variable((f"bin_edge_{i}",), edges, f"edges along state {i}")
    bins = (len(edges) - 1 for edges in solution.bin_edges)
    variables["counts"] = _variable(
        ("time", *("bin_1", "bin_2")[:count]),
        solution.counts[:reached].reshape(reached, *bins),
        "sampled paths in each bin",
        np.int32,
    )
    return variables


def _replicates(solution: Solution, mean: _Variables) -> _Variables:
    count = len(solution.names)
    parts = [
        _moments(each.moments, count, "", "dense_time", "") | _marginals_and_rates(each, solution)
        for each in solution.replicates
    ]
    variables = {}
    for name in parts[0]:
        if name == "dense_time" or name not in mean:
            continue
        stack = np.stack([part[name].values for part in parts])
        dims, meaning = tuple(map(str, mean[name].dims)), mean[name].attrs["long_name"]
        variables[f"replicate_{name}"] = _variable(("replicate", *dims), stack, meaning)
        if name.startswith(("upward", "escaped")):  # their bands are found level by level
            continue
        band = student_band(mean[name].values, stack)
        for side, limit in zip(("lower", "upper"), band, strict=True):
            variables[f"{name}_{side}"] = _variable(dims, limit, f"{meaning}, {side} 95% limit")
    return variables


def _sensitivities(found: Sensitivities, count: int) -> _Variables:
    each, dense = ("param_index",), ("path_group", "param_index", "dense_time")
    variables = {
        "step": _variable(each, found.steps, "step of the difference in the parameter"),
        "pdf": _variable((*each, "time", *_AXES[:count]), found.pdf, "derivative of the density"),
        "size": _variable((*each, "time"), found.sizes, "L1 norm of that derivative"),
        "error": _variable((*each, "time"), found.errors, "L1 norm of its sampling error"),
        "escaped": _variable(
            (*dense, "state_index", "escape_side"), found.escaped, "derivative of the escaped mass"
        ),
    }
    for i, values in enumerate(found.marginals):
        meaning = f"derivative of the marginal density of state {i + 1}"
        variables[f"marginal_{i + 1}"] = _variable((*dense, _AXES[i]), values, meaning)
    for k, name in enumerate(MOMENTS):
        meaning = f"derivative of the {name}"
        variables[name] = _variable((*dense, "state_index"), found.moments[..., k], meaning)
    return {SENSITIVITY + name: variable for name, variable in variables.items()}


def _reference(reference: Reference, reached: int, count: int) -> _Variables:
    pdf = _variable(("time", *_AXES[:count]), reference.pdf[:reached], "density of the reference")
    pdf.attrs |= {"kind": reference.kind, "samples": float(reference.samples)}
    return {
        "reference_pdf": pdf,
        "reference_cells": _variable(
            ("time", *("cell_1", "cell_2")[:count]),
            reference.cells[:reached],
            "probability of the reference in equal cells that tile the box",
        ),
        **_moments(reference.moments, count, "reference_", "reference_time", "the reference"),
    }
