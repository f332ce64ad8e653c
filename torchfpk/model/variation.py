"""A model at other values of its numbers, from which derivatives are taken."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.conditions import margin
from torchfpk.expressions.trees import states_in
from torchfpk.model import equations, tensors
from torchfpk.model.model import Model, overlaid, read_expression, rebuilt
from torchfpk.problem import Parameter, Variant

_NUDGE = 1e-6  # of a value, by which it must be free to move to one side


def named_parameters(
    model: Model, names: Sequence[str], of: str | None = None, unless: str | None = None
) -> list[Parameter]:
    """Some of the model's `params`. First passage's `of` and `unless` follow them too."""
    fields = model._fields
    for name in names:
        if name not in fields["params"]:
            known = ", ".join(fields["params"]) or "none"
            raise InputError(
                f"sensitivities names '{name}', which is no parameter of the model. It has: "
                f"{known}. To vary another number, give it a name in params, as in hurst: H with "
                "params: {H: 0.7}."
            )
    equations.refuse_idle(
        [name for name in names if name not in equations.mentioned([of, unless])], fields
    )

    def at(name: str, value: float) -> Variant:
        return _variant(model, {"params": {name: value}}, of, unless)

    return [_movable(Parameter(n, fields["params"][n], cache(partial(at, n)))) for n in names]


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """Unlike `Model.replace`, it takes a parameter that no equation uses, such as a sensor's."""
    return rebuilt(model, overlaid(model._fields, {"params": dict(values)}))


def lasting(model: Model, end: float, what: str) -> Model:
    """A model is checked up to its last snapshot, so that is moved to the end."""
    try:
        return model.replace(snapshots=end)
    except InputError as error:
        raise InputError(f"{what} makes t = {end:g} the last snapshot. {error}") from None


def tensor_parameters(model: Model) -> list[tuple[Any, list[Parameter]]]:
    """Each tensor in the model that requires a gradient, with a parameter for each element."""
    held = tensors.tensors_in(model._tracked)
    now = [np.array(tensor.tolist(), dtype=float) for tensor in held]
    labels = [
        label
        for key, item in model._tracked.items()
        for label in (item if key == "params" else [key] * len(tensors.tensors_in(item)))
    ]

    def at(which: int, element: int, value: float) -> Variant:
        arrays = [array.copy() for array in now]
        arrays[which].flat[element] = value
        changed = tensors.mapped(model._tracked, lambda _: arrays.pop(0))
        return _variant(model, changed)

    return [
        (
            tensor,
            [Parameter(label, x, partial(at, k, i)) for i, x in enumerate(array.ravel().tolist())],
        )
        for k, (tensor, array, label) in enumerate(zip(held, now, labels, strict=True))
    ]


def read_unless(model: Model, text: Any) -> Sum | None:
    """The margin of a condition, which is zero or more where it holds."""
    if text is None:
        return None
    joined = isinstance(text, str) and re.search(r"\b(or|and)\b|[|&]", text)
    found = None if joined else margin(read_expression(model, text, "unless"))
    if not (found and states_in(found)):
        raise InputError(
            f"unless is '{text}', but it must compare states, as in 'x <= -1'. For 'or', add "
            "comparisons, as in (x < -1) + (x > 3), and for 'and' multiply them. For a deadline, "
            "use a snapshot."
        )
    return found


def _variant(
    model: Model, changed: Mapping[str, Any], of: str | None = None, unless: str | None = None
) -> Variant:
    """A noise that has not changed stays the same object, so that its draws are shared."""
    other, origin = rebuilt(model, overlaid(model._fields, changed)), model.problem.system
    pairs = zip(origin.noises, other.problem.system.noises, strict=True)
    noises = tuple(
        old if _noise_numbers(model, k) == _noise_numbers(other, k) else new
        for k, (old, new) in enumerate(pairs)
    )
    system = replace(other.problem.system, noises=noises, origin=origin)
    quantity = None if of is None else read_expression(other, of, "of")
    return Variant(system, quantity, read_unless(other, unless))


def _noise_numbers(model: Model, column: int) -> tuple[Any, dict[str, float]]:
    fields = model._fields
    entries = fields.get("noise") or fields["hurst"]
    entry = entries[column % len(entries)]
    used = equations.mentioned(entry)
    return entry, {name: value for name, value in fields["params"].items() if name in used}


def _movable(parameter: Parameter) -> Parameter:
    step = _NUDGE * (abs(parameter.value) or 1.0)
    try:
        parameter.at(parameter.value + step)
    except InputError as error:
        try:
            parameter.at(parameter.value - step)
        except InputError:
            raise InputError(
                f"There is no derivative with respect to {parameter.name}, since the model holds "
                f"only at the value {parameter.value:g}. Leave it out of sensitivities. {error}"
            ) from None
    return parameter
