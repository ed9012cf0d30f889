"""All coefficients from NGSolve, with its fastest solvers here: two-level conjugate gradients
for elasticity, and sparse Cholesky for Stokes."""

from typing import Any

import netgen.meshing as netgen
import ngsolve as ng
import numpy as np
from protocol import IDENTITY, STIFFNESS, Evaluate, Mesh, elastic_coefficients, serve
from scipy.spatial import KDTree

FULL = [0, 5, 4, 5, 1, 3, 4, 3, 2]  # the Voigt index of each entry of a flattened 3×3 tensor
EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]
FACES = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)]


def build(cell: Mesh) -> ng.Mesh:
    """A periodic mesh; mid-edge nodes become a quadratic deformation."""
    vertices, tets = np.unique(cell.elements[:, :4], return_inverse=True)
    tets, corners = tets.reshape(-1, 4), cell.points[vertices]
    parts = {"solid": tets[~cell.is_fluid], "fluid": tets[cell.is_fluid]}
    mesh = netgen.Mesh(dim=3)
    mesh.AddPoints(corners)
    for name, part in parts.items():
        mesh.AddElements(
            dim=3, index=mesh.AddRegion(name, dim=3), data=part.astype(np.int32), base=0
        )
    tree = KDTree(corners)
    for axis, period in enumerate(cell.lattice, 1):
        distance, image = tree.query(corners + period)
        for i in np.flatnonzero(distance < 1e-6):
            pair = netgen.PointId(int(i) + 1), netgen.PointId(int(image[i]) + 1)
            mesh.AddPointIdentification(*pair, axis, netgen.IdentificationType.PERIODIC)
    solid, fluid = (
        {tuple(sorted(f)) for face in FACES for f in part[:, face].tolist()}
        for part in parts.values()
    )
    wall = np.array(sorted(solid & fluid), dtype=np.int32)
    mesh.AddElements(dim=2, index=mesh.AddRegion("wall", dim=2), data=wall, base=0)
    mesh = ng.Mesh(mesh)
    if cell.elements.shape[1] == 10:
        nodes, bulge = cell.points[cell.elements], {}
        for k, (a, b) in enumerate(EDGES):
            ends = map(tuple, np.sort(tets[:, [a, b]], 1).tolist())
            bulge.update(zip(ends, nodes[:, 4 + k] - (nodes[:, a] + nodes[:, b]) / 2, strict=True))
        scalar = ng.H1(mesh, order=2)
        values = np.zeros((3, scalar.ndof))
        for edge in mesh.edges:  # an edge bubble is −1/8 at the edge's middle
            ends = tuple(sorted(v.nr for v in edge.vertices))
            values[:, scalar.GetDofNrs(edge)[0]] = -8 * bulge[ends]
        deformation = ng.GridFunction(ng.VectorH1(mesh, order=2))
        deformation.vec.FV().NumPy()[:] = values.ravel()
        mesh.SetDeformation(deformation)
    return mesh


def gram(form: Any, inverse: Any, loads: list, refinements: int = 0) -> np.ndarray:
    """Every load against every solution."""
    vectors = [load.Assemble().vec for load in loads]
    solutions = [(inverse * load).Evaluate() for load in vectors]
    for load, x in list(zip(vectors, solutions, strict=True)) * refinements:
        x.data += inverse * (load - form.mat * x).Evaluate()
    return np.array([[ng.InnerProduct(f, x) for x in solutions] for f in vectors])


def elasticity(mesh: ng.Mesh) -> Evaluate:
    solid = mesh.Materials("solid")
    space = ng.Compress(ng.Periodic(ng.VectorH1(mesh, order=2, definedon=solid)))
    (u, v), dx = space.TnT(), ng.dx(definedon=solid, bonus_intorder=2)
    du, dv = ng.Grad(u).Reshape((9,)), ng.Grad(v).Reshape((9,))
    form = ng.BilinearForm(space, symmetric=True)
    form += (ng.CF(tuple(STIFFNESS[np.ix_(FULL, FULL)].ravel()), dims=(9, 9)) * du) * dv * dx
    form += 1e-9 * STIFFNESS[0, 0] * u * v * dx  # removes the rigid translations
    loads = [ng.LinearForm(ng.CF(tuple(s[FULL])) * dv * dx) for s in [*STIFFNESS, IDENTITY]]

    def blocks(nodes: Any) -> list:
        return sorted({tuple(d for d in space.GetDofNrs(n) if d >= 0) for n in nodes} - {()})

    vertex_blocks = blocks(mesh.vertices)
    all_blocks = vertex_blocks + blocks([*mesh.edges, *mesh.faces])
    coarse = ng.BitArray(space.ndof)
    coarse.Clear()
    for dof in np.ravel(vertex_blocks):
        coarse[int(dof)] = True

    def evaluate() -> dict[str, Any]:
        matrix = form.Assemble().mat
        both = matrix.CreateBlockSmoother(all_blocks) + matrix.Inverse(
            coarse, inverse="sparsecholesky"
        )
        inverse = ng.la.CGSolver(matrix, both, tol=1e-6, maxiter=2000, printrates=False)
        return elastic_coefficients(
            ng.Integrate(1, mesh, definedon=solid, order=4), gram(form, inverse, loads)
        )

    return evaluate


def stokes(mesh: ng.Mesh) -> Evaluate:
    fluid = mesh.Materials("fluid")
    velocity = ng.VectorH1(mesh, order=2, definedon=fluid, dirichlet="wall")
    pressure = ng.H1(mesh, order=1, definedon=fluid)
    space = ng.Compress(ng.Periodic(velocity)) * ng.Compress(ng.Periodic(pressure))
    ((u, p), (v, q)), dx = space.TnT(), ng.dx(definedon=fluid, bonus_intorder=2)
    form = ng.BilinearForm(space, symmetric=True)
    form += (
        ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - p * ng.div(v) - q * ng.div(u) - 1e-9 * p * q
    ) * dx
    loads, factors = [ng.LinearForm(v[k] * dx) for k in range(3)], []

    def evaluate() -> dict[str, Any]:
        form.Assemble()
        if factors:
            factors[0].Update()  # keeps the ordering
        else:
            factors.append(form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky"))
        return {"permeability": gram(form, factors[0], loads, refinements=1)}

    return evaluate


def set_up(cell: Mesh) -> Evaluate:
    mesh = build(cell)
    with ng.TaskManager():
        solid, flow = elasticity(mesh), stokes(mesh)

    def evaluate() -> dict[str, Any]:
        with ng.TaskManager():
            return solid() | flow()

    return evaluate


if __name__ == "__main__":
    serve(set_up)
