"""An optimization's state in a NumPy archive, without pickle.

Version 1 holds `format_version`, the arrays that identify the run under `run/`, and the leaves
of the search's state, by their paths, under `state/`.
"""

import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from diffbiot.errors import InputError
from diffbiot.geometry.cell import topology_of
from diffbiot.io.atomic import atomic_path
from diffbiot.optimize.search import Search, State

FORMAT_VERSION = 1


def _identity(search: Search) -> dict[str, tuple[Any, Any]]:
    """What must not change, each with the slack that rounding and the solvers need.

    Functions are known by their values and slopes at the start.
    """
    box, options, initial = search.box, search.options, search.initial
    settings = (
        search.problem.keep_volume,
        float(options.tolerance),
        options.gradients,
        options.verify,
        int(options.seed),
    )
    probe = np.cos(np.arange(len(initial.design)) ** 2)
    slopes, stiffness = np.linalg.norm(initial.jacobian, axis=1), initial.coefficients[:21]
    points = np.asarray(box.cell.points)
    return {
        "mesh": (topology_of(box.cell).digest, None),
        "cell": (np.cos(np.arange(len(points)) ** 2) @ points, 1e-9 * np.ptp(points)),
        "box": ([box.segments, box.degree, box.margin, box.rotation], 0),
        "start": (initial.design, 1e-12),
        "material": (
            np.r_[
                stiffness / stiffness.max(),
                np.log(stiffness.max()),
                initial.coefficients[27] * stiffness.max(),
            ],
            1e-7,
        ),
        "bounds": (np.stack(search.bounds[:2]), 0),
        "objective or a constraint": (
            np.stack([initial.values, initial.jacobian @ probe]),
            np.outer([1e-7, 1e-3], slopes) + 1e-12 * np.abs(initial.values),
        ),
        "direction of the objective": (search.problem.maximize is None, None),
        "options": (repr(settings), None),
    }


def _named_leaves(state: State) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(state)
    return {
        f"state/{jax.tree_util.keystr(path, simple=True, separator='.')}": x for path, x in pairs
    }


def save_checkpoint(path: Path, search: Search, state: State) -> None:
    run = {f"run/{name}": value for name, (value, _) in _identity(search).items()}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(
            file, allow_pickle=False, format_version=FORMAT_VERSION, **run, **_named_leaves(state)
        )


def load_checkpoint(path: Path, search: Search) -> State:
    try:
        with np.load(path, allow_pickle=False) as archive:
            stored = dict(archive)
        version = int(stored["format_version"])
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable checkpoint ({error}). Start the run afresh."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade diffbiot to resume it.")

    expected = _named_leaves(search.state)
    changed = [
        name
        for name, pair in _identity(search).items()
        if not _same(stored.get(f"run/{name}"), *pair)
    ]
    if set(expected) != {name for name in stored if name.startswith("state/")}:
        changed.append("inner method")
    if changed:
        raise InputError(
            f"{path} belongs to another run: the {changed[0]} changed. "
            "Restore the case to resume it, or start afresh in another place."
        )
    leaves = [
        stored[name].item() if isinstance(like, int | float) else stored[name]
        for name, like in expected.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(search.state), leaves)


def _same(stored: np.ndarray | None, value: Any, slack: Any) -> bool:
    value = np.asarray(value)
    if stored is None or stored.shape != value.shape:
        return False
    if slack is None:
        return bool(np.array_equal(stored, value))
    return bool(np.allclose(stored, value, rtol=1e-7, atol=slack))
