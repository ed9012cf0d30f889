"""What every timed program shares: it reads the same arrays, and answers requests in JSON.

Each runs in a process of its own, so the benchmark can take turns between them.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

IDENTITY = np.array([1.0, 1, 1, 0, 0, 0])
STIFFNESS = (np.diag([2.0, 2, 2, 1, 1, 1]) + 1.5 * np.outer(IDENTITY, IDENTITY)) / 2.6
"""E = 1 and ν = 0.3, in the order 11, 22, 33, 23, 13, 12."""


class Mesh(NamedTuple):
    """A tetrahedral cell of unit volume."""

    points: np.ndarray
    elements: np.ndarray
    is_fluid: np.ndarray
    lattice: np.ndarray


Evaluate = Callable[[], dict[str, Any]]


def elastic_coefficients(solid_volume: float, gram: np.ndarray) -> dict[str, Any]:
    """From the products of the seven loads (six stresses, then I) with their solutions."""
    return {
        "porosity": 1 - solid_volume,
        "stiffness": solid_volume * STIFFNESS - gram[:6, :6],
        "coupling": gram[6, :6] + (1 - solid_volume) * IDENTITY,
        "storage": gram[6, 6],
    }


def peak_bytes() -> int:
    """Of this process so far. Linux counts in kilobytes, and macOS in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def serve(set_up: Callable[[Any], Evaluate], record: type = Mesh) -> None:
    """Answer once for the set-up with the first evaluation, then once for each line of input."""

    def answer(work: Evaluate) -> None:
        start = time.perf_counter()
        result = {name: np.asarray(value).tolist() for name, value in work().items()}
        print(json.dumps({"seconds": time.perf_counter() - start} | result), flush=True)

    evaluations: list[Evaluate] = []

    def first() -> dict[str, Any]:
        evaluations.append(set_up(record(**np.load(sys.argv[1]))))
        return evaluations[0]()

    answer(first)
    for _ in sys.stdin:
        answer(evaluations[0])
