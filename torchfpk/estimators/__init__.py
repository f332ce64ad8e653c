"""Estimators of the conditional means. Each module here that names an `Options` is one."""

from importlib import import_module
from pkgutil import iter_modules


def available() -> dict[str, type]:
    """The options class of each estimator, by its name."""
    modules = (import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__))
    return {m.Options.name: m.Options for m in modules if hasattr(m, "Options")}
