"""Everything that is decided about a run, as one value. A later decision makes a new plan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.accuracy.audit import WARNING_L1, audit_paths
from torchfpk.accuracy.step import settle_step
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.problem import Problem
from torchfpk.rare.reach import Reach
from torchfpk.runtime import backend, monitor
from torchfpk.runtime.device import DTYPES, choose_device
from torchfpk.runtime.modes import torch_modes
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.montecarlo import FEWEST_STEPS, MonteCarlo, plan_passes
from torchfpk.sampling.pilot import Pilot, choose_clock, run_pilot
from torchfpk.sampling.precision import precision
from torchfpk.sampling.structure import Structure, is_linear, piled_at_edge, probe
from torchfpk.settings import NoEquation, Settings

_BOX_PATHS = 20_000  # at most, where paths serve only to find the box
_EQUATION_PATHS = 2.0  # times 1 / tolerance^2: the equation's error is then near the tolerance
_MOST_EQUATION_PATHS = 200_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The last fields are filled in by the stages that need paths to decide them."""

    problem: Problem
    settings: Settings  # with the device and the back end that were asked for
    pilot: Pilot
    structure: Structure | None  # none if no equation is to be solved
    fallback: str  # why paths take the equation's place, if they do
    dtype: torch.dtype
    clock: Clock  # of the paths that give the box and the coefficients
    samples: int  # their number
    dt: float  # the step of plain paths
    frames: int = 0  # more densities to keep, for an animation
    step_error: float | None = None  # in L1, of `dt`
    grids: tuple[Grid, ...] = ()  # one for each view
    reaches: tuple[Reach | None, ...] = ()  # of each view's tails

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """What every stage runs inside: torch's modes, the back end, and the stopwatch."""
        with _stage(self.settings, name):
            yield

    def like(self, stage: str, samples: int) -> Tensor:
        """An empty tensor of the dtype and device on which a stage takes so many paths."""
        values = samples * len(self.problem.system.names)
        device = choose_device(self.settings.device, stage, values)
        return torch.empty(0, dtype=self.dtype, device=device)

    def monte_carlo(
        self, stream: Stream, samples: int, dense: int = 0, replicate: int = 0
    ) -> MonteCarlo:
        """A source of about so many plain paths at a time."""
        seed = derive_seed(self.settings.seed, stream, replicate)
        like = self.like(stream.name.lower(), samples)
        return MonteCarlo(
            self.problem, self.dt, seed, stream, like, dense, self.fewest_steps(self.dt)
        )

    def fewest_steps(self, dt: float) -> float:
        """On which an early snapshot rests. A step shorter than the pilot's cuts its steps too."""
        return FEWEST_STEPS * max(self.pilot.step() / dt, 1)

    @property
    def linear(self) -> bool:
        system = self.problem.system
        return not (system.circles or self.pilot.no_tangent) and is_linear(system, self.pilot)

    @property
    def reference_steps(self) -> int:
        dt = self.settings.reference.dt or self.dt
        passes = plan_passes(self.problem.snapshots, dt, fewest=self.fewest_steps(dt))
        return sum(each.clock.steps for each in passes)


@contextmanager
def _stage(settings: Settings, name: str) -> Iterator[None]:
    with torch_modes(), backend.using(settings.backend), monitor.timed(name):
        yield


def make_plan(problem: Problem, settings: Settings, frames: int = 0, losses: bool = False) -> Plan:
    """From a few pilot paths, which are the same for every seed. `losses` is `run_pilot`'s."""
    system, end, dt = problem.system, problem.snapshots[-1], settings.paths.dt
    with _stage(settings, "setup"):
        pilot = run_pilot(system, end, choose_device(settings.device, "pilot", 0), dt, losses)
        structure, fallback = None, ""
        if not isinstance(settings.solver, NoEquation):
            if system.quantities:
                fallback = "a quantity has no equation"
            elif reason := pilot.no_tangent or piled_at_edge(system, pilot, problem.views):
                fallback = fallback_for(InputError(reason), settings)
            else:
                structure = probe(system, pilot, min(len(view.observed) for view in problem.views))
        clock = choose_clock(pilot, bool(structure and structure.exact_tangent), dt)
        dtype = precision(system, pilot, clock.steps, DTYPES[settings.dtype], problem.snapshots)
        monitor.current().statistics["dtype"] = str(dtype).removeprefix("torch.")
        samples = _count_samples(settings, structure)
        plan = Plan(
            problem,
            settings,
            pilot,
            structure,
            fallback,
            dtype,
            clock,
            samples,
            pilot.step(),
            frames,
        )
        _refuse_impossible_reference(plan)
    return plan


def fallback_for(error: TorchfpkError, settings: Settings) -> str:
    """Why paths are to take the place of an equation that has failed. Else the error is raised.

    They do so only where the user has asked for an accuracy, and so for whatever reaches it.
    """
    if not (settings.tolerance or settings.tail):
        raise error
    return str(error)


def with_settled_step(plan: Plan, target: float = WARNING_L1 / 3, samples: int = 0) -> Plan:
    """With a step for plain paths that is off by about `target` in L1 or less, unless it has one.

    `samples` paths measure that. The defaults suit an audit or a reference.
    """
    if plan.step_error is not None:
        return plan
    settings, samples = plan.settings, samples or audit_paths(plan.settings.samples) // 12
    longest, like = min(plan.dt, settings.paths.dt or plan.dt), plan.like("step", samples)
    with torch_modes(), backend.using(settings.backend):
        dt, error = settle_step(
            plan.problem, longest, target, samples, settings.seed, like, plan.fewest_steps(longest)
        )
    return replace(plan, dt=dt, step_error=error)


def _count_samples(settings: Settings, structure: Structure | None) -> int:
    samples = settings.samples if structure else min(settings.samples, _BOX_PATHS)
    if not settings.tolerance or (structure and structure.exact_tangent):
        return samples
    useful = _MOST_EQUATION_PATHS if structure else _BOX_PATHS
    return max(samples, int(min(_EQUATION_PATHS / settings.tolerance**2, useful)))


def _refuse_impossible_reference(plan: Plan) -> None:
    options = plan.settings.reference
    if options.name == "exact" and plan.problem.system.quantities:
        raise InputError("reference=exact is for states, not quantities. Use reference=montecarlo.")
    if options.name == "exact" and not plan.linear:
        raise InputError(
            "reference=exact needs a drift that is linear in the state, and a sigma that "
            "does not depend on it. Use reference=montecarlo."
        )
    if options.name == "montecarlo":
        work = plan.reference_steps * options.samples * len(plan.problem.system.names)
        remedy = "Lower reference.samples, or raise reference.dt."
        limits.require(work, limits.PATH_WORK, "updates of a state in the reference", remedy)
