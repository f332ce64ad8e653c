"""Where the bundled configuration is, and which models it holds."""

from pathlib import Path

from torchfpk.errors import InputError, suggestion

_PACKAGE = Path(__file__).resolve().parents[1]

CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package when it came from a wheel, and beside it in a checkout."""


def choices(group: str) -> list[str]:
    """The names in one folder of the configuration."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def bundled_path(name: str) -> Path:
    """The file of a bundled model."""
    if name not in choices("model"):
        raise InputError(f"There is no model '{name}'. {suggestion(str(name), choices('model'))}")
    return CONF / "model" / f"{name}.yaml"
