"""A system, and what is wanted of it, checked as a whole."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, SupportsFloat

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.parser import parse
from torchfpk.model import coefficients, equations, tensors, values
from torchfpk.model.catalogue import bundled_path
from torchfpk.model.circles import place_circles, read_periods
from torchfpk.model.document import parse_document, read_text
from torchfpk.model.hidden.rewriting import Resolution, SystemParts, first_resolution, rewritten
from torchfpk.model.hidden.terms import PastTerms
from torchfpk.model.initial import describe_initial, read_initial
from torchfpk.model.ito import read_calculus
from torchfpk.model.names import check_signals, read_params, read_state
from torchfpk.model.noises import read_noises
from torchfpk.model.quantities import read_quantities
from torchfpk.model.system import make_system
from torchfpk.model.tables.signals import read_signals
from torchfpk.model.views import make_view, read_bounds, read_observe, read_points
from torchfpk.problem import Problem

_REQUIRED = ("state", "drift", "sigma", "initial", "snapshots")
_NOISE = ("hurst", "noise")
_OPTIONAL = (
    "params",
    "signals",
    "periodic",
    "calculus",
    "bounds",
    "points",
    "observe",
    "quantities",
)
FIELDS = ("name", *_REQUIRED, *_NOISE, *_OPTIONAL)


class Model:
    """dY/dt = drift(t, Y) + sigma(t, Y) xi(t), with its start and the times to keep.

    A model is checked when it is made, and does not change; `replace` makes another. The exception
    is a tensor that requires a gradient. The model keeps it, as a module keeps its weights, and
    every run reads its present value.

    Args:
        state: The names of the states.
        drift: An expression or a number per state, or a torch callable `drift(t, x, v)` that
            returns one entry per state and acts element by element. An expression may hold
            `caputo(x, order)`, and a delay as in `x(t - tau)`.
        sigma: A row per state with an entry per independent noise, or a callable that returns them.
        noise: A mapping such as `{"kind": "ou", "tau": 0.5, "std": 1}` per noise, or one for all.
        hurst: In place of `noise`: the index of each fractional noise, or one for all; 0 < H < 1.
        initial: `{"mean": ..., "cov": ...}`, or `{"mixture": [...]}` of those with a "weight".
            `cov` is a matrix, a list of variances or one variance. Without it the start is a point.
        snapshots: The times at which the density is kept. The last one ends the run.
        params: Numbers that the expressions, the noises and the start refer to by name.
        signals: Tables in time that the expressions refer to by name.
        quantities: Expressions by name, such as `{"energy": "v^2/2 + x^2/2"}`. Each can stand like
            a state in another expression, in `observe`, and in the queries of paths and results.
        calculus: "ito" or "stratonovich", the default. They differ only for white noise whose
            sigma depends on the state.
        bounds: An interval for each state that is observed first, or a mapping from state to
            interval. Those left out are found from the paths.
        points: Grid nodes per axis, as one number or two.
        observe: The state or the two states whose density is wanted, or a list of such lists.
            A density of a model with more than two states needs it.
        periodic: The period of each state that is an angle.
        name: A label for figures and reports.

    Raises:
        InputError: If any field cannot be used.
    """

    _pinned: Resolution | None = None  # for the length of a run, which passes it on to each variant

    def __init__(
        self,
        *,
        state: Sequence[str],
        drift: Sequence[str | float] | Callable[..., Any],
        sigma: Sequence[Sequence[str | float]] | Callable[..., Any],
        noise: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        hurst: float | str | Sequence[float | str] | None = None,
        initial: Mapping[str, Any],
        snapshots: float | Sequence[float],
        params: Mapping[str, SupportsFloat] | None = None,
        signals: Mapping[str, Any] | None = None,
        quantities: Mapping[str, str] | None = None,
        calculus: str | None = None,
        bounds: Sequence[Sequence[float] | None] | Mapping[str, Sequence[float]] | None = None,
        points: int | Sequence[int] | None = None,
        observe: Sequence[str] | Sequence[Sequence[str]] | None = None,
        periodic: Mapping[str, float] | None = None,
        name: str = "model",
    ) -> None:
        self._tracked = tensors.tracked_fields({k: v for k, v in locals().items() if k in FIELDS})
        names = read_state(state)
        constants = read_params(params, names)
        start = read_initial(initial, len(names), constants)
        times = _read_snapshots(snapshots)
        tables, signal_records = read_signals(signals, times[-1])
        check_signals(tables, names, constants)
        known = equations.symbols(names, constants, tables)
        quantity_record, trees = read_quantities(quantities, known)
        known = self._symbols = known | trees
        periods = read_periods(periodic, names)
        past = PastTerms(names, periods)
        drift_record, f = coefficients.read_drift(drift, names, known, start, times[-1], past)
        sigma_record, g = coefficients.read_sigma(sigma, names, known, start, times[-1])
        noises, noise_record = read_noises(noise, hurst, len(g.fields) // len(names), constants)
        reading = read_calculus(calculus)
        observed = read_observe(observe, names, trees)
        box = read_bounds(bounds, names, observed[0] if observed else (), start, periods, trees)
        circles = place_circles(periods, box)
        nodes = read_points(points, len(names))

        whole, hidden = SystemParts(names, f, g, start), None
        if past.found:
            resolution = self._pinned or first_resolution(whole, past.found, times[-1])
            whole, hidden, self._resolution = rewritten(whole, past.found, resolution)
        system = replace(
            make_system(
                whole.names,
                whole.drift,
                whole.sigma,
                noises,
                reading,
                circles,
                whole.start,
                times[-1],
            ),
            hidden=hidden,
            quantities={key: trees[key] for seen in observed for key in seen if key in trees},
        )
        views = tuple(make_view(seen, system.labels, box | circles, nodes) for seen in observed)
        self._problem = Problem(system, views, times)
        optional = {
            "signals": signal_records,
            "quantities": quantity_record,
            "periodic": periods,
            "calculus": calculus and reading,
        }
        self._fields: dict[str, Any] = {
            "name": _read_name(name),
            "state": names,
            "params": constants,
            "drift": drift_record,
            "sigma": sigma_record,
            **noise_record,
            "initial": equations.as_written(initial, constants) or describe_initial(start),
            "snapshots": times,
            "bounds": box or None,
            "points": nodes,
            "observe": None if observe is None else observed,
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Model":
        """A model from a mapping with the keys of a model file."""
        return cls(**values.mapping(fields, "The model", FIELDS, _REQUIRED))

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> "Model":
        """A model from a YAML file. Without a `name`, it takes the file's."""
        return load(Path(path), lambda fields: fields)

    @classmethod
    def bundled(cls, name: str) -> "Model":
        """One of the models that come with the package, such as "vanderpol"."""
        return cls.from_file(bundled_path(name))

    @property
    def name(self) -> str:
        """The label for figures and reports."""
        return self._fields["name"]

    @property
    def problem(self) -> Problem:
        """The model in the form that the numerical core takes."""
        return self._problem

    def replace(self, **fields: Any) -> "Model":
        """A model with some fields changed.

        `params`, `signals` and `quantities` need hold only those that change. `hurst` and `noise`
        replace each other.
        """
        own = overlaid(self._fields, self._tracked)
        changed = with_one_noise(own, own | fields)
        for key in ("signals", "quantities"):
            if isinstance(fields.get(key), Mapping):
                changed[key] = self._fields.get(key, {}) | dict(fields[key])
        if isinstance(fields.get("params"), Mapping):
            changed["params"] = own["params"] | dict(fields["params"])
            equations.refuse_idle(fields["params"], changed)
        if "hurst" not in fields | self._tracked and len(set(changed.get("hurst", ()))) == 1:
            changed["hurst"] = changed["hurst"][0]  # so that a new sigma may add a noise
        return rebuilt(self, changed)

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values, which `from_dict` reads. A callable is only named."""
        return _jsonable(self._fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self._fields,)

    def __repr__(self) -> str:
        fields = (f"{key}={_abridged(value)!r}" for key, value in self.to_dict().items() if value)
        return f"Model({', '.join(fields)})"


def read_expression(model: Model, text: Any, where: str) -> Sum:
    """An expression in a model's states, quantities, parameters, signals and time."""
    if not isinstance(text, str):
        raise InputError(f"{where} must be an expression as text, but it is {values.shown(text)}.")
    return parse(text, model._symbols, where)


def rebuilt(model: Model, fields: Mapping[str, Any], pinned: Resolution | None = None) -> Model:
    """A model of these fields, with hidden states as they are `pinned` here or in `model`."""
    if not (pinned := pinned or model._pinned):
        return model.from_dict(fields)
    made = Model.__new__(Model)
    made._pinned = pinned
    Model.__init__(made, **values.mapping(fields, "The model", FIELDS, _REQUIRED))
    return made


def resolution_of(model: Model) -> Resolution:
    """That of a model with hidden states."""
    return model._resolution


def with_resolution(model: Model, resolution: Resolution) -> Model:
    """The same model with other hidden states, which its variants will keep."""
    made = rebuilt(model, model._fields, resolution)
    made._pinned, made._tracked = made._resolution, model._tracked
    return made


def overlaid(fields: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """Fields with others in their place. `params` need hold only those that change."""
    return {**fields, **others, "params": fields["params"] | others.get("params", {})}


def tracked_names(model: Model) -> list[str]:
    """The parameters, and the other fields, that hold a tensor which requires a gradient."""
    return [*model._tracked.get("params", ()), *(key for key in model._tracked if key != "params")]


def tracked_params(model: Model) -> dict[str, Any]:
    """The parameters that are tensors which require a gradient."""
    return dict(model._tracked.get("params", {}))


def with_one_noise(before: Mapping[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    """Edited fields, without the `hurst` or `noise` whose place the other has taken."""
    added = [key for key in _NOISE if before.get(key) is None and after.get(key) is not None]
    stale = [key for key in _NOISE if added and after.get(key) is before.get(key)]
    return {key: value for key, value in after.items() if key not in stale}


def load(path: Path, edit: Callable[[dict[str, Any]], dict[str, Any]]) -> Model:
    """The model in a file, after `edit` has had its fields. Errors name the file."""
    text = ""
    try:
        text = read_text(path.expanduser())
        fields = values.mapping(parse_document(text), "The model", FIELDS)
        fields = {"name": path.stem, **_with_files_in(path.expanduser().parent, fields)}
        return Model.from_dict(with_one_noise(fields, edit(fields)))
    except InputError as error:
        message = f"{path}: {error}"
    split = re.search(r"(?m)^[^#\n]*?[\[ -](0,[0-9]*[1-9])\b(?!\.)", text)
    if split and "comma" not in message:
        message += f" If {split[1]} is one number, write it with a point, not a decimal comma."
    raise InputError(message)


def _with_files_in(folder: Path, fields: dict[str, Any]) -> dict[str, Any]:
    """A file's fields, with the paths of its tables taken from its own folder."""

    def placed(entry: Any) -> Any:
        if isinstance(entry, dict) and isinstance(entry.get("file"), str):
            return entry | {"file": str(folder / expanduser(entry["file"]))}
        return [placed(item) for item in entry] if isinstance(entry, list) else entry

    found = {"noise": placed(fields["noise"])} if "noise" in fields else {}
    if isinstance(fields.get("signals"), dict):
        found["signals"] = {
            name: placed({"file": entry} if isinstance(entry, str) else entry)
            for name, entry in fields["signals"].items()
        }
    return fields | found


def _read_name(value: Any) -> str:
    if not isinstance(value, str | int | float) or not str(value).strip():
        raise InputError(f"name must be text, but it is {values.shown(value)}.")
    return " ".join(str(value).split())


def _read_snapshots(value: Any) -> tuple[float, ...]:
    listed = values.one_or_more(value, "snapshots", "times")
    values.at_most(len(listed), limits.SNAPSHOTS, "snapshots")
    times = sorted({time + 0.0 for time in values.numbers(listed, "snapshots", "times")})
    if times[0] < 0:
        raise InputError(f"snapshots has the time {times[0]:g}, but a run starts at 0. Remove it.")
    if times[-1] == 0:
        raise InputError("snapshots needs a time after 0: the last one ends the run.")
    return tuple(times)


def _abridged(value: Any) -> Any:
    """A field with its long tables cut short."""
    if isinstance(value, dict):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*value[:3], ...] if len(value) > limits.STATES else list(map(_abridged, value))
    return value


def _jsonable(value: Any) -> Any:
    if callable(value):
        return f"<callable {getattr(value, '__qualname__', type(value).__name__)}>"
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    return [_jsonable(item) for item in value] if isinstance(value, list | tuple) else value
