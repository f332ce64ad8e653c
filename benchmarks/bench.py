"""What every study is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from torchfpk.comparison.case import Case
from torchfpk.comparison.table import Row
from torchfpk.model import Model
from torchfpk.settings import Settings

NONLINEAR = ("vanderpol", "duffing", "toggle")


@dataclass(frozen=True)
class Bench:
    """The user's settings, and the one model to study if the user has named one."""

    settings: Settings
    model: Model | None
    seeds: list[int]
    cache: Path
    folder: Path

    def models(self, *usual: str) -> list[Model]:
        return [self.model] if self.model else [Model.bundled(name) for name in usual]

    def case(self, model: Model, reference: str | None = None) -> Case:
        options = self.settings.reference
        options = replace(options, name=reference or options.name)
        return Case(model, replace(self.settings, reference=options), self.cache)


Study = Callable[[Bench], Iterator[Row]]
