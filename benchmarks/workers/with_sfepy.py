"""The elastic coefficients from SfePy, with Pardiso where it is installed and else SuperLU.

SfePy's elements have flat faces, so it is given the mesh without its mid-edge nodes.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from protocol import IDENTITY, STIFFNESS, Evaluate, Mesh, elastic_coefficients, serve
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from sfepy.base.base import output
from sfepy.discrete import Equation, Equations, FieldVariable, Integral, Material, Problem, fem
from sfepy.terms import Term

SFEPY_ORDER = [0, 1, 2, 5, 4, 3]


def periodic_basis(places: np.ndarray, lattice: np.ndarray) -> Any:
    """From the periodic unknowns, with one node held, to all."""
    fractions = (places @ np.linalg.inv(lattice) % 1 + 1) % 1
    groups = KDTree(fractions, boxsize=1).query_ball_point(fractions, 1e-7, return_sorted=True)
    number = np.unique([group[0] for group in groups], return_inverse=True)[1]
    nodes = sp.csr_array((np.ones(len(number)), (np.arange(len(number)), number)))
    return sp.kron(nodes[:, 1:], np.eye(3), format="csr")


def solve(matrix: Any, loads: np.ndarray) -> np.ndarray:
    if find_spec("pypardiso"):
        from pypardiso import PyPardisoSolver

        solver = PyPardisoSolver(mtype=2)
        solution = solver.solve(sp.csr_matrix(sp.triu(matrix)), loads)
        solver.free_memory(everything=True)
        return solution
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(loads)


def set_up(cell: Mesh) -> Evaluate:
    output.set_output(quiet=True)
    used, tets = np.unique(cell.elements[~cell.is_fluid], return_inverse=True)
    tets, points = tets.reshape(-1, 4).astype(np.int32), cell.points[used]
    mesh = fem.Mesh.from_data(
        "cell", points, None, [tets], [np.zeros(len(tets), np.int32)], ["3_4"]
    )
    solid = fem.FEDomain("cell", mesh).create_region("solid", "all")
    field = fem.Field.from_args("displacement", np.float64, "vector", solid, approx_order=2)
    u = FieldVariable("u", "unknown", field)
    v = FieldVariable("v", "test", field, primary_var_name="u")
    material = Material("m", D=STIFFNESS[np.ix_(SFEPY_ORDER, SFEPY_ORDER)])
    term = Term.new(
        "dw_lin_elastic(m.D, v, u)", Integral("i", order=2), solid, m=material, v=v, u=u
    )
    problem = Problem("cell", equations=Equations([Equation("balance", term)]))
    problem.time_update(is_matrix=True)
    problem.update_materials()
    problem.get_variables().init_state()
    places = field.get_coor()
    basis = periodic_basis(places, cell.lattice)

    # The load of a uniform stress is the matrix times the linear field that has that stress.
    strains = np.vstack([np.eye(6), np.linalg.solve(STIFFNESS, IDENTITY)])
    tensors = strains[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2]]] * (1 + np.eye(3)) / 2
    linear = np.einsum("cij,nj->nic", tensors, places).reshape(-1, 7)

    def evaluate() -> dict[str, Any]:
        matrix = problem.equations.eval_tangent_matrices(linear[:, 0].copy(), problem.mtx_a)
        loads = basis.T @ (matrix @ linear)
        volume = np.linalg.det(points[tets[:, 1:]] - points[tets[:, :1]]).sum() / 6
        return elastic_coefficients(volume, loads.T @ solve(basis.T @ matrix @ basis, loads))

    return evaluate


if __name__ == "__main__":
    serve(set_up)
