"""A model as a report prints it: its equations, parameters, noises and signals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchfpk.output.html import Html, flat, rounded, table, tag, text

_NOISE_HEADER = ("noise", "kind", "standard deviation", "peak of the spectrum")
_SIGNAL_HEADER = ("signal", "source", "samples", "times", "values", "root mean square")


def equations(model: Mapping[str, Any], rows: Sequence[tuple[str, Any]] = ()) -> list[Html]:
    """The pieces for a model's `to_dict`, with more `rows` for its table of values."""
    values: list[tuple[str, Any]] = [
        (name, model[name]) for name in ("drift", "sigma") if isinstance(model[name], str)
    ]
    values += model["params"].items()
    indices = enumerate(model.get("hurst") or (), start=1)
    values += [(f"Hurst index of B{k}", index) for k, index in indices]
    values += [(f"period of {name}", size) for name, size in (model.get("periodic") or {}).items()]
    values += flat(model["initial"], "initial ")
    if model.get("noise"):
        inputs = "Each ξ is an independent Gaussian noise of mean zero."
    else:
        inputs = "Each B is an independent fractional Brownian motion."
    if model.get("calculus") == "ito":
        inputs += " White noise is read in Itô's sense."
    else:
        inputs += (
            " The equations are read path by path, which for white noise is Stratonovich's sense."
        )
    lines = [_line(model, i) for i in range(len(model["state"]))]
    lines += [f"{name} = {formula}" for name, formula in model.get("quantities", {}).items()]
    pieces = [
        tag("pre", "\n".join(lines)),
        tag("p", inputs),
        table(("name", "value"), [*values, *rows]),
    ]
    if model.get("noise"):
        pieces.append(table(_NOISE_HEADER, _noises(model)))
    if model.get("signals"):
        pieces.append(table(_SIGNAL_HEADER, [_signal(*item) for item in model["signals"].items()]))
    return pieces


def _line(model: Mapping[str, Any], i: int) -> str:
    """In differentials for `hurst`, and in rates for `noise`, as each is usually written."""
    drift, sigma, state = model["drift"], model["sigma"], model["state"][i]
    left, dt, noise = (
        (f"d{state}/dt", "", "ξ") if model.get("noise") else (f"d{state}", " dt", "dB")
    )
    terms = [f"({text(drift[i])}){dt}" if isinstance(drift, list) else f"drift[{i}]{dt}"]
    if isinstance(sigma, list):
        entries = enumerate(map(text, sigma[i]), start=1)
        terms += [f"({entry}) {noise}{k}" for k, entry in entries if entry != "0"]
    else:
        terms.append(f"sigma[{i}] · {noise}")
    return f"{left} = {' + '.join(terms)}"


def _noises(model: Mapping[str, Any]) -> list[tuple[str, ...]]:
    from torchfpk.model.noises import summarize  # slow to import, and often not needed

    return [
        (
            f"ξ{k}",
            noise.label,
            rounded(noise.std, 4) if math.isfinite(noise.std) else "infinite",
            f"{noise.peak:.3g} Hz, a period of {1 / noise.peak:.3g}" if noise.peak else "none",
        )
        for k, noise in enumerate(summarize(model), start=1)
    ]


def _signal(name: str, signal: Mapping[str, Any]) -> tuple[Any, ...]:
    times, values = np.array(signal["times"]), np.array(signal["values"])
    left, right = values[:-1], values[1:]  # of each straight piece
    square = np.average((left**2 + left * right + right**2) / 3, weights=np.diff(times))
    return (
        name,
        signal.get("source", "an array"),
        len(times),
        *(f"{column.min():.4g} to {column.max():.4g}" for column in (times, values)),
        rounded(math.sqrt(square), 4),
    )
