"""From a mesh and its conditions to the `Model` that the solves run on."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from diffbiot.errors import InputError
from diffbiot.fem.confined import Inversion
from diffbiot.fem.space import Constants
from diffbiot.geometry.arguments import region_number
from diffbiot.macro.drains import drains
from diffbiot.macro.forms import Forms, domain_of
from diffbiot.macro.mesh import PartMesh
from diffbiot.macro.model import Model, Skeleton
from diffbiot.macro.patch import Patch, Selection, sampled
from diffbiot.macro.supports import supports, surface_load
from diffbiot.solvers.krylov import Stopping


def build_model(
    mesh: PartMesh,
    patches: Mapping[str, Patch],
    selections: Mapping[str, Selection],
    names: Mapping[str, int],
    forces: Mapping[str, Any],
    numbers: Mapping[str, Any],
) -> Model:
    """`forces` and `numbers` hold the options of `Part`, by name."""
    numbers = {name: _positive(value, name) for name, value in numbers.items()}
    if numbers["tolerance"] >= 1:
        raise InputError(f"tolerance must be less than 1, not {numbers['tolerance']:g}.")
    on_body, on_fluid = (_by_element(mesh, names, force, name) for name, force in forces.items())
    subspace, displacement = supports(mesh, patches, selections)
    load, drained = surface_load(mesh, patches, selections), drains(mesh, patches, selections)

    domain = domain_of(mesh)
    forms = Forms.of(mesh, domain)
    shares = np.asarray(forms.weights) @ forms.shapes(forms.solid)
    np.add.at(load, mesh.nodes.nodes, shares[:, :, None] * on_body[:, None])
    limit = np.int64(min(numbers["max_iterations"], 2**31))
    fields: dict[str, Any] = {
        "forms": forms,
        "skeleton": Skeleton(mesh, domain),
        "seepage": Inversion.of(domain, mesh.vertices, mesh.vertex_points, 1),
        "supports": subspace,
        "displacement": displacement,
        "load": load[..., None],
        "drains": drained,
        "fluid_force": on_fluid,
        "fluidity": numbers["cell_size"] ** 2 / numbers["viscosity"],
        "pieces": Constants(mesh.vertices).piece,
        "node_of_point": mesh.node_of_point,
        "stopping": Stopping(numbers["tolerance"], limit),  # pyright: ignore[reportArgumentType]
    }
    return jax.device_put(Model(**fields))


def _positive(value: Any, name: str) -> np.float64:
    number = np.float64(sampled(value, np.zeros(3), name))
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number


def _by_element(
    mesh: PartMesh, names: Mapping[str, int], force: Any, name: str
) -> Float[np.ndarray, "element 3"]:
    if not isinstance(force, Mapping):
        return sampled(0 if force is None else force, mesh.centres, name, 3).copy()
    forces = np.zeros(mesh.centres.shape)
    for key, vector in force.items():
        inside = mesh.regions == region_number(key, np.unique(mesh.regions), names)
        forces[inside] = sampled(vector, mesh.centres[inside], name, 3)
    return forces
