"""Two-dimensional cells, as the floor of a thin slab that the mesher has fitted to the wall."""

import numpy as np
from jaxtyping import Bool, Float

from diffbiot.fem.elements import TETRA10
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.voxels import FLUID, SOLID
from diffbiot.mesher.assemble import labelled_cell, weld
from diffbiot.mesher.curving import Nodes
from diffbiot.mesher.fitting import octant_grid
from diffbiot.mesher.mesh import WorkingMesh, cell_face, fitted_mesh, plane_surface


def slab_grid(count: int) -> WorkingMesh:
    """The unit square as one layer of `count`² cubes, periodic in x and y."""
    ticks = np.linspace(0, 1, count + 1)
    grid = octant_grid([ticks, ticks, ticks[:2]])
    kept, groups = weld(grid.points % 1)
    planes = [cell_face(0), cell_face(1), *(plane_surface((0, 0, 1), z) for z in ticks[:2])]
    return fitted_mesh(grid.points[kept] % 1, groups[grid.tetrahedra], planes, [])


def cell_from_floor(nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], size: float) -> Cell:
    """Join the faces that cover the unit square at z = 0, and scale them."""
    faces = nodes[:, TETRA10.face_nodes]
    element, face = np.nonzero((np.abs(faces[..., :3, 2]) < 1e-10).all(axis=-1))
    triangles: Float[np.ndarray, "triangle 6 2"] = faces[element, face, :, :2]
    points = (triangles - np.floor(triangles[:, :3].mean(axis=1, keepdims=True))).reshape(-1, 2)
    points = np.where(np.abs(points - np.rint(points)) < 1e-10, np.abs(np.rint(points)), points)
    kept, groups = weld(points)
    regions = np.where(is_fluid[element], FLUID, SOLID)
    return labelled_cell(size * points[kept], groups.reshape(-1, 6), regions, size * np.eye(2))
