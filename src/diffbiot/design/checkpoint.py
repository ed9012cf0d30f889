"""What identifies an optimization in its checkpoint, and the migration of version 1."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from diffbiot.design.driver import State
from diffbiot.design.evaluator import coefficient_name
from diffbiot.design.space import DesignSpace
from diffbiot.errors import warn
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer, without_pressure
from diffbiot.homogenize.voigt import from_voigt, to_voigt
from diffbiot.run.checkpoint import Archive, Near, flatten, lacks, section

_HAS_PRESSURE = "kind of element"


def probe(length: int) -> np.ndarray:
    """Weights with no pattern, whose product with a long array stands for it."""
    return np.cos(np.arange(length) ** 2)


def space_identity(space: DesignSpace) -> dict[str, Any]:
    points = np.asarray(space.reference.points)
    return {
        "mesh": topology_of(space.reference).digest,
        "cell": Near(probe(len(points)) @ points, 1e-9 * np.ptp(points)),
        "box": Near(space.settings()),
    }


def material_identity(initial: Biot) -> Near:
    """The material is known by the stiffness and the storage that it gives at the start."""
    if initial.stiffness is None:  # left out by Homogenizer.only, so the material has no effect
        return Near([])
    stiffness = to_voigt(np.asarray(initial.stiffness))[np.triu_indices(6)]
    scale = stiffness.max()
    figures = np.r_[stiffness / scale, np.log(scale), float(initial.storage) * scale]
    return Near(np.nan_to_num(figures), 1e-7)


def elements_identity(homogenize: Homogenizer) -> dict[str, bool]:
    """Only a run whose solid has a pressure says so, since the first checkpoints could not."""
    return {_HAS_PRESSURE: True} if homogenize._elasticity.is_mixed else {}


def as_begun(homogenize: Homogenizer, cell: Cell, path: Path | None) -> Homogenizer:
    """A run that began with displacement elements keeps them, or its history would not fit."""
    if not (isinstance(homogenize, Homogenizer) and elements_identity(homogenize)):
        return homogenize
    if not (path and lacks(path, _HAS_PRESSURE)):
        return homogenize
    warn(
        "The stored run goes on with the elements that it began with, which may lock in a nearly "
        "incompressible solid. A new run has elements that do not."
    )
    return without_pressure(homogenize, cell)


def added_identity(initial: Biot) -> dict[str, Near]:
    """The added cell problems that a search solves are known by their first coefficients."""
    solved = {name: np.asarray(x) for name, x in initial.extra.items() if x is not None}
    return {f"initial {name}": Near(x, 1e-7 * np.abs(x).max()) for name, x in solved.items()}


def cell_from_version_1(old: Archive, like: State) -> Archive:
    """Version 1 had other names, and packed its coefficients and its history by position."""
    is_quasi_newton = "state/iterate.inner.centre.design" in old
    names = {
        "iterate.point": "current",
        "iterate.trial": "trial",
        "iterate.inner": "method.inner" if is_quasi_newton else "method.inner.wrapped",
        "iterate.steps": None if is_quasi_newton else "method.inner.steps",
        "iterate": "method",
        "best": "findings.best",
        "corrections": "findings.corrections",
    }
    new, count = _renamed(old, names, like), len(old["state/history"])
    for name in ("state/current", "state/findings.best"):
        new |= _unpacked(new.pop(f"{name}.coefficients"), like.current.coefficients, name)
        # Only a restart would use them, and it can do without the Gauss–Newton term.
        new[f"{name}.coefficient_jacobian"] = new[f"{name}.coefficient_jacobian"][:0]
        new[f"{name}.objective_hessian"] = np.empty((0, 0))
    columns = ("objective", "violation", "optimality", "accepted", "seconds", "stage")
    history = np.column_stack([old["state/history"], np.full(count, old["state/stage"])])
    return new | {"state/history": _named(history, columns, like.history)}


def part_from_version_1(old: Archive, like: State) -> Archive:
    names = {
        "centre.designs": "current.design",
        "centre.slopes": "current.jacobian",
        "centre": "current",
        "iterate.trial": "trial",
        "iterate": "method",
        "gap": "gaps",
        "figures": "findings.stages",
        "designs": "findings.designs",
        "trail": None,
    }
    new = _renamed(old, names, like)
    packed = new.pop("state/current.coefficients")
    new |= _unpacked(packed, like.current.coefficients, "state/current")
    columns = ("stage", "compliance", "flux", "multiplier", "accepted", "seconds")
    history = _named(old["state/history"], columns, like.history)
    numbers, figures = np.split(old["state/figures"], [1], axis=1)
    columns = ("multiplier", "compliance", "flux", "finer_compliance", "finer_flux")
    stages = _named(figures, columns, like.findings.stages)
    outcomes = np.array(["converged", "max_evaluations", "stalled", "infeasible", "interrupted"])
    stages["outcome"] = outcomes[numbers.ravel().astype(int)]
    return new | {
        "state/history": history,
        "state/since": np.sum(history["stage"] < old["state/stage"]),
        "state/findings.stages": stages,
        "state/method.step.failure": np.array(""),
    }


def _renamed(old: Archive, names: dict[str, str | None], like: State) -> Archive:
    """Apply the first of `names` that begins each leaf's path. None drops the leaf."""
    new = {key: array for key, array in old.items() if not key.startswith("state/")}
    added = ("warnings", "failure", "is_stuck", "activity", "outcome")
    new |= flatten({name: State._field_defaults.get(name, like.warnings) for name in added})
    for path, array in section(old, "state/").items():
        start = next((name for name in names if f"{path}.".startswith(f"{name}.")), "")
        if (renamed := names.get(start, "")) is not None:
            rest = path.removeprefix(start).replace("cone_multipliers", "space_multipliers")
            new[f"state/{renamed}{rest}"] = array
    return new


def _unpacked(packed: np.ndarray, like: Biot, owner: str) -> Archive:
    """The coefficients that `like` has, from one packed row or from several."""

    def tensors(row: np.ndarray) -> dict[str, np.ndarray]:
        upper, stiffness = np.triu_indices(6), np.zeros((6, 6))
        stiffness[upper] = stiffness.T[upper] = row[:21]
        found = {"stiffness": from_voigt(stiffness), "coupling": from_voigt(row[21:27])}
        found |= {"storage": row[27], "porosity": row[28]}
        return found | ({"permeability": from_voigt(row[29:])} if len(row) > 29 else {})

    def leaf(path: Any, own: Any) -> Any:
        # A function that needs a newer coefficient is another run's, which its identity shows.
        each = np.array([row.get(coefficient_name(path), own) for row in rows])
        return each if packed.ndim == 2 else each[0]

    rows = [tensors(row) for row in np.atleast_2d(packed)]
    leaves = section(flatten(jax.tree.map_with_path(leaf, like)), "state/")
    return {f"{owner}.coefficients.{path}": array for path, array in leaves.items()}


def _named(table: np.ndarray, columns: tuple[str, ...], like: np.ndarray) -> np.ndarray:
    named = np.zeros(len(table), like.dtype)
    for name, column in zip(columns, table.T, strict=True):
        named[name] = column
    return named
