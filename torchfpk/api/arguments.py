"""Reading the arguments that the public functions share."""

from collections.abc import Collection
from typing import Any

from torchfpk.errors import InputError
from torchfpk.model import Model
from torchfpk.model.model import tracked_names
from torchfpk.model.tensors import tensors_in, warn_of_gradients


def as_model(
    model: Model | str, answered: Collection[str] | None = (), stacklevel: int = 5, **others: Any
) -> Model:
    """The model at the present values of its tensors, or the bundled one of that name.

    A tensor that requires a gradient is warned of, unless the call has `answered` for it by name.
    None stands for them all. No gradient reaches the call's `others` arguments.
    """
    if isinstance(model, str) and not model.endswith((".yaml", ".yml")):
        model = Model.bundled(model)
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a Model or the name of a bundled one, not {model!r}. "
            "Use Model.from_file for a file, and Model.from_dict for a mapping."
        )
    tracked = tracked_names(model)
    if answered is not None and (lost := [name for name in tracked if name not in answered]):
        warn_of_gradients(lost, "This call carries none. Make it one of `params`", stacklevel)
    if lost := [name for name, value in others.items() if tensors_in(value)]:
        warn_of_gradients(
            lost, "None reaches it. Write it into the model as a parameter", stacklevel
        )
    return model.replace() if tracked else model
