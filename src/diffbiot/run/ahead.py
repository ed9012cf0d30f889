"""Doing work ahead of its need, in a second thread, while a core would be idle."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

Job = Callable[[], object]
"""It only fills a cache. So a run's result does not depend on whether it ran, or where."""


@contextmanager
def meanwhile(jobs: Iterable[Job]) -> Iterator[Callable[[], None]]:
    """Run the jobs in turn, in a second thread, for as long as the block runs.

    When the block ends, by an error or Ctrl-C too, the job in hand is finished and the others are
    dropped. A job's error is dropped too: it is raised again where the job's result is needed.
    The thread runs no job if it lacks the caller's JAX settings.

    Yields:
        A function that runs, in the caller's thread, the jobs that have not begun.
    """
    import jax  # The command line loads this file before it needs JAX.

    waiting, settings = deque(jobs), jax.config.values

    def work() -> None:
        while waiting:
            with suppress(Exception):
                waiting.popleft()()

    def work_elsewhere() -> None:
        # A context such as `jax.default_device` holds only in the thread that entered it.
        if jax.config.values == settings:
            work()

    thread = threading.Thread(target=work_elsewhere, name="diffbiot-ahead")
    thread.start()
    try:
        yield work
    finally:
        waiting.clear()
        thread.join()
