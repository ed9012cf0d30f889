"""The fields on an image that `homogenize --fields` writes, under the names that a mesh's have."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.local_fields import refusal_of_load
from diffbiot.homogenize.voigt import LABELS, from_voigt, to_voigt

if TYPE_CHECKING:
    from diffbiot.homogenize.grid.homogenizer import GridHomogenizer, GridSolution

Named = Iterator[tuple[str, np.ndarray]]

_ENGINEERING = np.array([1, 1, 1, 2, 2, 2])
_SINGULAR = 1e-7  # of the largest eigenvalue


def unit_fields(homogenize: "GridHomogenizer", solution: "GridSolution", image: Voxels) -> Named:
    """Those of `cell_fields`, one at a time."""
    centres = [
        (index[..., None] + 0.5) * edge
        for index, edge in zip(np.indices(image.shape, sparse=True), image.voxel_size, strict=True)
    ]
    for label, unit in zip(LABELS, np.eye(6) / _ENGINEERING, strict=True):
        strain = from_voigt(unit)
        moved = np.array(homogenize.fields(solution, strain=strain)["displacement"], np.float32)
        for along, row in zip(centres, strain, strict=True):
            moved -= along * row
        yield f"corrector_{label}", moved * ~image.is_fluid[..., None]
    yield "corrector_pressure", np.asarray(homogenize.fields(solution, pressure=1)["displacement"])
    for axis, force in zip("xyz", np.eye(3), strict=True):
        for name, field in homogenize.fields(solution, pressure_gradient=-force).items():
            yield f"{name}_{axis}", np.asarray(field)
    for case, unit in enumerate(np.eye(3) if solution.biot.extra else (), 1):
        found = homogenize.fields(solution, concentration_gradient=unit)["concentration"]
        yield f"diffusion_corrector_{case}", np.asarray(found)


def loaded_fields(
    homogenize: "GridHomogenizer",
    solution: "GridSolution",
    *,
    stress: Sequence[float] | None = None,
    strain: Sequence[float] | None = None,
    pressure: float | None = None,
    flux: Sequence[float] | None = None,
    pressure_gradient: Sequence[float] | None = None,
    viscosity: float = 1.0,
) -> Named:
    """The loads are those of `Fields.write`, in Voigt's order."""
    biot = solution.biot
    if not (stress is strain is pressure is None):
        pressure = pressure or 0.0
        if strain is None:
            coupling = to_voigt(np.asarray(biot.coupling))
            effective = np.add(stress or 0.0, pressure * coupling)
            strain = _response(to_voigt(np.asarray(biot.stiffness)), effective, is_flux=False)
        tensor = from_voigt(np.divide(strain, _ENGINEERING))
        for name, field in homogenize.fields(solution, strain=tensor, pressure=pressure).items():
            yield name, np.asarray(field)
    if flux is not None:
        load = -viscosity * np.asarray(flux)
        pressure_gradient = _response(np.asarray(biot.permeability), load, is_flux=True)
    if pressure_gradient is not None:
        found = homogenize.fields(solution, pressure_gradient=np.asarray(pressure_gradient))
        velocity = np.asarray(found["velocity"]) / viscosity
        yield "velocity", velocity
        yield "speed", np.linalg.norm(velocity, axis=-1)
        yield "pressure", np.asarray(found["pressure"])


def _response(matrix: np.ndarray, load: np.ndarray, *, is_flux: bool) -> list[float]:
    response = np.linalg.pinv(matrix, _SINGULAR, hermitian=True) @ load
    if np.abs(matrix @ response - load).max() > 1e-3 * np.abs(load).max():
        raise refusal_of_load(is_flux)
    return response.tolist()
