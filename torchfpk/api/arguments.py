"""Reading the arguments that the public functions share."""

from torchfpk.errors import InputError
from torchfpk.model import Model


def as_model(model: Model | str) -> Model:
    """The model itself, or the bundled one of that name."""
    if isinstance(model, str) and not model.endswith((".yaml", ".yml")):
        model = Model.bundled(model)
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a Model or the name of a bundled one, not {model!r}. "
            "Use Model.from_file for a file, and Model.from_dict for a mapping."
        )
    return model
