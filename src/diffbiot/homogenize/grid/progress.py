"""The progress of a solve, which compiled code reports through a host callback."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
from jaxtyping import ArrayLike

from diffbiot.run.progress import Progress

# Callbacks run on XLA's threads, which no context variable reaches.
_bars: list[tuple[Progress, Mapping[str, int]]] = []


@contextmanager
def showing(cases: Mapping[str, int]) -> Iterator[None]:
    """A bar for these problems' load cases. The block must wait for its results."""
    with Progress(sum(cases.values()), "load cases") as bar:
        _bars.append((bar, cases))
        try:
            yield
        finally:
            _bars.pop()
        bar.update(bar.total, note="")


def tick(problem: str, case: ArrayLike, iterations: ArrayLike, error: ArrayLike) -> None:
    jax.debug.callback(partial(_update, problem), case, iterations, error)


def _update(problem: str, case: Any, iterations: Any, error: Any) -> None:
    for bar, cases in _bars[-1:]:
        names = list(cases)
        done = sum(cases[name] for name in names[: names.index(problem)]) + int(case)
        known = f", error {float(error):.0e}" if float(error) < 1 else ""
        bar.update(done, note=f"{problem}, iteration {int(iterations)}{known}")
