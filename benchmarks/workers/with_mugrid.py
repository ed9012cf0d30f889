"""The stiffness of an image by muGrid, in its fastest form.

That is single precision, the fused operator, and the uniform solid's inverse with no Jacobi
scaling. The stiffness is the mean stress. The argument after the image is the relative residual.
"""

import sys
from typing import Any

import muGrid
import numpy as np
from muGrid.Preconditioners import make_reference_stiffness_preconditioner
from muGrid.Solvers import conjugate_gradients
from protocol import STIFFNESS, Evaluate, peak_bytes, serve

ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def set_up(arrays: dict[str, np.ndarray]) -> Evaluate:
    is_solid = arrays["is_solid"]
    edges, lame, shear = [1.0] * 3, STIFFNESS[0, 1], STIFFNESS[5, 5]
    operator = muGrid.IsotropicStiffnessOperator(3, edges)
    engine = muGrid.FFTEngine(is_solid.shape, ghosts=1)
    moduli = [engine.real_space_field(name, dtype=np.float32) for name in ("lame", "shear")]
    for field, modulus in zip(moduli, (lame, shear), strict=True):
        field.p[...] = modulus * is_solid
        engine.communicate_ghosts(field)
    load, moved = (engine.real_space_field(name, (3,), np.float32) for name in ("load", "moved"))
    green = make_reference_stiffness_preconditioner(
        engine,
        nb_components=3,
        dtype=np.float32,
        element=muGrid.FEMElement.q1,
        grid_spacing=edges,
        lambda_ref=lame,
        mu_ref=shear,
    )

    def multiply(field: Any, product: Any) -> None:
        engine.communicate_ghosts(field)
        operator.apply(field, *moduli, product)

    def evaluate() -> dict[str, Any]:
        stiffness, counts = [], []
        for row, column in zip(ROWS, COLUMNS, strict=True):
            strain = np.outer(np.eye(3)[row], np.eye(3)[column])
            strain = (strain + strain.T).ravel() / 2
            operator.apply_macro_rhs(*moduli, -strain, load)
            moved.p[...] = 0
            conjugate_gradients(
                engine.communicator,
                engine.real_space_collection,
                load,
                moved,
                hessp=multiply,
                prec=green,
                rtol=float(sys.argv[2]),
                callback=lambda count, _: counts.append(count),
            )
            engine.communicate_ghosts(moved)
            stress = np.reshape(operator.average_stress(moved, *moduli, strain), (3, 3))
            stiffness.append(stress[ROWS, COLUMNS] / is_solid.size)
        return {"stiffness": stiffness, "iterations": max(counts), "bytes": peak_bytes()}

    return evaluate


if __name__ == "__main__":
    serve(set_up, dict)
