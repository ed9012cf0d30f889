"""The progress of a solve, which compiled code reports through a host callback."""

import logging
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from threading import Event
from typing import Any, TypeVar

import jax
from jaxtyping import ArrayLike

from diffbiot.run.interrupts import despite_interrupts
from diffbiot.run.progress import Progress

# Callbacks run on XLA's threads, which no context variable reaches.
_bars: list[tuple[Progress, Mapping[str, int]]] = []
_interrupted = Event()

T = TypeVar("T")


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


def interruptibly(solve: Callable[[], T]) -> T:
    """Wait for a solve that ticks. Ctrl-C ends it at its next tick.

    Python hears no signal while its main thread is in compiled code, so another thread solves.
    """
    settings, log = jax.config.values, logging.getLogger("jax._src.debugging")

    def elsewhere() -> list[T]:
        # A context such as `jax.default_device` holds only in the thread that entered it.
        return [jax.block_until_ready(solve())] if jax.config.values == settings else []

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(elsewhere)
        try:
            return (future.result() or [jax.block_until_ready(solve())])[0]
        except KeyboardInterrupt:
            was_disabled, log.disabled = log.disabled, True  # It would print the tick's error.
            _interrupted.set()
            try:
                despite_interrupts(lambda: wait([future]))
            finally:
                _interrupted.clear()
                log.disabled = was_disabled
            raise


def tick(problem: str, case: ArrayLike, iterations: ArrayLike, error: ArrayLike) -> None:
    jax.debug.callback(partial(_update, problem), case, iterations, error)


def _update(problem: str, case: Any, iterations: Any, error: Any) -> None:
    if _interrupted.is_set():
        raise InterruptedError
    for bar, cases in _bars[-1:]:
        names = list(cases)
        done = sum(cases[name] for name in names[: names.index(problem)]) + int(case)
        known = f", error {float(error):.0e}" if float(error) < 1 else ""
        bar.update(done, note=f"{problem}, iteration {int(iterations)}{known}")
