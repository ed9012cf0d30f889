"""The driver of every optimization, of a cell or of a part.

A search goes through stages. In each, a `Method` proposes trial designs and the driver has them
evaluated, until the method terminates or the budget is spent. The search then concludes the stage:
it meets the constraints, checks them on a finer mesh, and begins the next stage or ends.

There is one policy for failures:

- The initial design must be solvable. If it is not, the error is raised.
- A trial design that cannot be evaluated is a rejected step.
- A method that cannot compute its step starts afresh from the current design. If that fails too,
  the stage has stalled.
- A design that cannot be solved on the finer mesh is reported as not verified.
- If the workers are lost, the run ends as interrupted.

All but a rejected step give a warning, and none loses the best design so far.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.errors import JaxRuntimeError
from jaxtyping import Float

from diffbiot import checks
from diffbiot.design.feasible_set import FeasibleSet
from diffbiot.design.result import DesignResult
from diffbiot.errors import DiffbiotError, warn
from diffbiot.homogenize.biot import Biot
from diffbiot.run.checkpoint import Archive, Checkpoint, Identity, flatten, section
from diffbiot.run.loop import Loop, Unsaved
from diffbiot.run.progress import Progress

CHECKPOINT_VERSION = 2
_SECONDS_BETWEEN_SAVES = 1.0  # A save can take a tenth as long as a quick evaluation.
_NUDGE = 0.01

T = TypeVar("T")
M = TypeVar("M", bound="Method")
R = TypeVar("R", bound=DesignResult)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that `optimize_cell` and `optimize_part` share."""

    max_evaluations: int
    tolerance: float
    verify: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        checked = {
            "max_evaluations": checks.whole("max_evaluations", self.max_evaluations, most=None),
            "tolerance": checks.positive("tolerance", self.tolerance),
            "verify": bool(self.verify),
            "seed": checks.whole("seed", self.seed, least=0, most=None),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class EvaluatedDesign(NamedTuple):
    """A design with its functions. Row 0 is the objective, and the others are the constraints."""

    design: Float[np.ndarray, "*variable"]
    """A vector for a cell. A part has one for each subdomain."""
    values: Float[np.ndarray, " function"]
    jacobian: Float[np.ndarray, "function *variable"]
    coefficients: Biot
    """Those that the functions need. A part has them for each of its sample cells."""
    coefficient_jacobian: Any = None
    objective_hessian: Any = None
    """In the coefficients. With their Jacobian it gives the Gauss–Newton part of the curvature."""
    matched: Any = None
    """The quantities that have targets. They take the coefficients' place in the last two."""
    exact: Any = None
    """`values` and then `matched`, with no smooth form or shift. None if there is neither."""


class State(NamedTuple):
    """A search between two evaluations. It is what a checkpoint holds."""

    current: EvaluatedDesign
    """The last design that was accepted."""
    trial: np.ndarray
    """The design to evaluate next."""
    method: Any
    """The method's own state."""
    gaps: Any
    """How the constraints differed on the finer mesh, when that was last measured."""
    findings: Any
    """What the search keeps for its result."""
    history: np.ndarray
    """A structured array, with a row for each evaluation."""
    warm_start: Any
    warnings: np.ndarray
    stage: int = 0
    since: int = 0
    """The evaluation at which the stage began, or its bounds last changed."""
    failure: str = ""
    """Why the last design could not be evaluated, if it could not."""
    is_stuck: bool = False
    """Whether the method failed to give a next trial."""
    activity: str = ""
    """What is being done to conclude the stage, for the progress bar."""
    outcome: str = ""
    """How the run ended, once it has."""

    def with_warning(self, text: str) -> "State":
        if text in self.warnings.tolist():
            return self
        return self._replace(warnings=np.append(self.warnings, text))


class PoolError(Exception):
    """The workers, and not the design, made a job fail. The pool's own error is its cause."""


class Failure(NamedTuple):
    reason: str


def attempt(function: Callable[..., T], *arguments: Any) -> T | Failure:
    """Call a function. A numerical failure, or a lack of memory, is returned and not raised."""
    try:
        return function(*arguments)
    except (DiffbiotError, np.linalg.LinAlgError, JaxRuntimeError, MemoryError) as error:
        # JAX puts a traceback before the message of an error under jit.
        lines = str(error).strip().splitlines() or [type(error).__name__]
        return Failure(lines[-1])


class Method(ABC):
    """Chooses the trial designs of one stage. The driver has them evaluated."""

    feasible: FeasibleSet

    @abstractmethod
    def init(self, design: np.ndarray, previous: Any = None) -> Any:
        """A fresh `State.method`, which keeps only the multipliers of a `previous` one."""

    @abstractmethod
    def step(self, state: State, evaluated: EvaluatedDesign | None) -> State:
        """Accept or reject the trial design, and choose the next.

        Args:
            evaluated: None if the trial failed. The first step after `init` gets `state.current`.
        """

    @abstractmethod
    def terminate(self, state: State) -> str | None:
        """`converged` or `stalled`, if the stage is over."""

    def nudge(self, rng: np.random.Generator) -> np.ndarray:
        """A small random step, against a symmetry that could hold the search at a saddle point."""
        noise = self.feasible.whitening @ rng.normal(size=self.feasible.whitening.shape[1])
        return _NUDGE * noise / self.feasible.length(noise)


class Search(ABC, Generic[M, R]):
    """The course of one run. A subclass evaluates the initial design when it is built."""

    options: Options
    methods: Sequence[M]
    """One for each stage."""
    first: State
    columns: tuple[str, ...]
    """Those of the history, besides `stage`, `accepted` and `seconds`."""

    def __init__(self, options: Options) -> None:
        self.options, self._clock = options, perf_counter()

    @abstractmethod
    def solve(self, state: State, design: np.ndarray) -> tuple[EvaluatedDesign, Any]:
        """The evaluated design and the next warm start. A failure is raised."""

    @abstractmethod
    def figures(self, state: State, evaluated: EvaluatedDesign | None) -> dict[str, float]:
        """An evaluation's entries in `columns`. Those that are left out are NaN."""

    @abstractmethod
    def is_spent(self, state: State) -> bool:
        """Whether the budget allows no further step."""

    @abstractmethod
    def conclude(self, state: State, ending: str) -> Iterator[State]:
        """Finish a stage. The last state has an `outcome`, or else the search goes on from it.

        States with an `activity` or an `outcome` depend on the budget, and so are not saved.
        """

    @abstractmethod
    def result(self, state: State) -> R:
        """From a state with an outcome. It must be quick if that is `interrupted`."""

    @abstractmethod
    def show(self, bar: Progress, state: State) -> None: ...

    @abstractmethod
    def identity(self) -> Identity:
        """What must be the same for a checkpoint to be resumed."""

    @abstractmethod
    def from_version_1(self, archive: Archive) -> Archive: ...

    def upgraded(self, archive: Archive) -> Archive:
        """With what an earlier release did not store, for this run's kind of problem."""
        return archive

    def template(self, archive: Archive) -> State:
        """A state with the same leaves as a stored one."""
        return self.first

    def steps(self, state: State) -> Iterator[State | Unsaved[State]]:
        """Every later state, up to one with an outcome."""
        try:
            while not state.outcome:
                if ending := self._ending(state):
                    if state.failure and ending != "converged":
                        text = f"The last trial design could not be evaluated. {state.failure}"
                        state = state.with_warning(text)
                    for state in self.conclude(state, ending):  # noqa: B020
                        yield Unsaved(state) if state.activity or state.outcome else state
                else:
                    evaluated, state = self.evaluate(state._replace(activity=""), state.trial)
                    yield (state := self._take_in(state, evaluated))
        except PoolError as error:
            yield Unsaved(state.with_warning(str(error))._replace(outcome="interrupted"))

    def begin(self, initial: EvaluatedDesign, gaps: Any, findings: Any, warm_start: Any) -> State:
        """The first state. Its trial design has a small random step added."""
        method, design = self.methods[0], initial.design
        figures = [(name, float) for name in (*self.columns, "seconds")]
        history = np.empty(0, [("stage", np.int64), ("accepted", bool), *figures])
        no_warnings = np.empty(0, dtype=str)
        state = State(
            initial, design, method.init(design), gaps, findings, history, warm_start, no_warnings
        )
        state, feasible = self._take_in(state, initial), method.feasible
        step = (state.trial - design).ravel() + method.nudge(
            np.random.default_rng(self.options.seed)
        )
        return state._replace(trial=feasible.advance(design.ravel(), step).reshape(design.shape))

    def next_stage(self, state: State, method: Any, starts: Iterable[np.ndarray]) -> State:
        """Begin the next stage, at the first of `starts` that can be evaluated.

        Args:
            method: The first state of that stage's method.
        """
        ahead = state._replace(
            stage=state.stage + 1,
            since=len(state.history),
            method=method,
            is_stuck=False,
            activity="",
        )
        for design in starts:
            evaluated, ahead = self.evaluate(ahead, design)
            if evaluated:
                return self._take_in(ahead._replace(current=evaluated), evaluated)
            ahead = self.record(ahead, None, accepted=False)
        state = state.with_warning(
            "The search ended early, because no design could be evaluated to begin its next "
            f"stage. {ahead.failure}"
        )
        return state._replace(history=ahead.history, outcome="stalled")

    def evaluate(self, state: State, design: np.ndarray) -> tuple[EvaluatedDesign | None, State]:
        """The evaluated design, or None; and the state, with the new warm start or the failure."""
        found = attempt(self.solve, state, design)
        if isinstance(found, Failure):
            return None, state._replace(failure=found.reason)
        evaluated, warm_start = found
        return evaluated, state._replace(warm_start=warm_start, failure="")

    def record(self, state: State, evaluated: EvaluatedDesign | None, accepted: bool) -> State:
        """Add an evaluation to the history."""
        started, self._clock = self._clock, perf_counter()
        entries = {"stage": state.stage, "accepted": accepted, "seconds": self._clock - started}
        entries |= self.figures(state, evaluated)
        row = tuple(entries.get(name, np.nan) for name in state.history.dtype.names or ())
        return state._replace(history=np.append(state.history, np.array(row, state.history.dtype)))

    def untimed(self, function: Callable[..., T], *arguments: Any) -> T | Failure:
        """`attempt` a solve on the finer mesh. The history leaves out the time that it takes."""
        started = perf_counter()
        found = attempt(function, *arguments)
        self._clock += perf_counter() - started
        return found

    def _ending(self, state: State) -> str | None:
        if state.is_stuck:
            return "stalled"
        ending = self.methods[state.stage].terminate(state)
        return ending or ("max_evaluations" if self.is_spent(state) else None)

    def _take_in(self, state: State, evaluated: EvaluatedDesign | None) -> State:
        """Let the method judge an evaluation and choose the next trial, and record it."""
        method = self.methods[state.stage]
        after = attempt(method.step, state, evaluated)
        if isinstance(after, Failure):
            fresh = state._replace(method=method.init(state.current.design, state.method))
            reason, after = after.reason, attempt(method.step, fresh, state.current)
            if isinstance(after, Failure):
                text = f"The search stopped, because no step could be computed. {after.reason}"
                after = state._replace(is_stuck=True).with_warning(text)
            else:
                text = f"A step could not be computed, so the method started afresh. {reason}"
                after = after.with_warning(text)
        return self.record(after, evaluated, accepted=after.current is evaluated)


def drive(
    build: Callable[[], Search[Any, R]], budget: int, checkpoint: Path | None, progress: bool
) -> R:
    """Run a search to its end, from the checkpoint if that exists, and give its warnings.

    Args:
        build: Makes the search. That takes long, so it happens while the progress bar shows.
    """
    with Loop(Progress(budget, "compiling", shown=progress)) as loop:
        try:
            search = build()
        except PoolError as error:  # There is no design to keep yet.
            raise error.__cause__ or error from None
        state, save = search.first, None
        if checkpoint:
            migrations = {1: search.from_version_1}
            file = Checkpoint(checkpoint, CHECKPOINT_VERSION, search.identity(), migrations)
            state, save = _resumed(file, search) if checkpoint.exists() else state, file.save
        result = loop.run(
            state,
            search.steps(state),
            search.result,
            interrupted=lambda state: search.result(state._replace(outcome="interrupted")),
            show=lambda state: search.show(loop.bar, state),
            save=save,
            seconds_between_saves=_SECONDS_BETWEEN_SAVES,
        )
        loop.bar.update(stage=str(result.outcome).replace("_", " "))  # pyright: ignore
    for warning in result.warnings:
        warn(warning)
    return result


def _resumed(file: Checkpoint, search: Search) -> State:
    archive, prefix = search.upgraded(file.read()), "state/warm_start"
    like = search.template(archive)
    stored, own = section(archive, prefix), section(flatten(like), prefix)
    if {key: x.shape for key, x in stored.items()} != {key: x.shape for key, x in own.items()}:
        # The solvers have changed since. A warm start only saves time, so any other will do.
        archive = {key: x for key, x in archive.items() if not key.startswith(prefix)}
        archive |= {prefix + key: x for key, x in own.items()}
    return file.restore(archive, like)
