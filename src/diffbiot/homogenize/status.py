"""The ways in which an evaluation can fail."""

from enum import IntEnum

from diffbiot.errors import InputError, MeshError, SolverError


class Status(IntEnum):
    """The outcome of `Homogenizer.solve`: `Status(int(solution.status)).name` spells it out."""

    OK = 0
    """The coefficients can be used."""
    NOT_FINITE = 1
    """The points or the lattice hold NaN or infinity."""
    NOT_PERIODIC = 2
    """Paired points do not differ by whole periods."""
    INVERTED = 3
    """An element is inverted or flat."""
    BAD_MATERIAL = 4
    """A material is not positive definite, or the compressibility is negative."""
    ELASTICITY_NOT_CONVERGED = 5
    """The elastic solver did not reach its tolerance."""
    FLOW_NOT_CONVERGED = 6
    """The Stokes solver did not reach its tolerance."""
    DERIVATIVE_NOT_CONVERGED = 7
    """A solve for a local field's derivative, or for a higher one, did not reach its tolerance."""
    PROBLEM_NOT_CONVERGED = 8
    """The solver of an added cell problem, such as diffusion, did not reach its tolerance."""
    UNDEFINED = 9
    """An added cell problem was solved, but a coefficient that it returns is NaN or infinite."""
    BAD_DENSITY = 10
    """A voxel's density is not from 0 to 1, all are 0, or the penalty is under 1."""
    NOT_SYMMETRIC = 11
    """A solid of a mirrored image differs from its own mirror image."""


_CURE = (
    "did not converge. Raise max_iterations or loosen tolerance (below 1e-13 is out of reach), "
    "and on a mesh look for badly distorted elements."
)

FAILURES: dict[int, tuple[type[Exception], str]] = {
    Status.NOT_FINITE: (
        MeshError,
        "The cell's points or lattice are not finite (NaN or infinity). Check what moved them.",
    ),
    Status.NOT_PERIODIC: (
        MeshError,
        "The moved cell is not periodic: paired points must differ by whole periods. Move the "
        "points on opposite faces alike, and give moved() the new lattice if it changed.",
    ),
    Status.INVERTED: (
        MeshError,
        "An element is inverted or flat: its Jacobian is not positive everywhere. "
        "Deform the cell less, or start from a finer mesh.",
    ),
    Status.BAD_MATERIAL: (
        InputError,
        "A material is impossible: a stiffness must be finite and positive definite (Young's "
        "modulus above 0, Poisson's ratio between -1 and 0.5, and at most 0.4999999999), the "
        "fluid's compressibility must not be negative, and an added cell problem's materials must "
        "be positive and symmetric.",
    ),
    Status.BAD_DENSITY: (
        InputError,
        "Every voxel's density must be from 0 to 1, not all of them 0, and the penalty at least "
        "1. Clip the densities, and look for NaN.",
    ),
    Status.NOT_SYMMETRIC: (
        InputError,
        "An anisotropic solid differs from its mirror image, so symmetry conditions do not hold. "
        "Mirror only across its planes of symmetry, or mirror the array with "
        "numpy.pad(..., mode='symmetric').",
    ),
    Status.ELASTICITY_NOT_CONVERGED: (
        SolverError,
        f"The elastic cell problem {_CURE} On an image with very stiff or very soft parts, a "
        "tolerance under 1e-4 may help, since it is solved in double precision.",
    ),
    Status.FLOW_NOT_CONVERGED: (SolverError, f"The Stokes cell problem {_CURE}"),
    Status.PROBLEM_NOT_CONVERGED: (
        SolverError,
        f"An added cell problem, such as diffusion, {_CURE}",
    ),
    Status.UNDEFINED: (
        SolverError,
        "An added cell problem gives a coefficient that is NaN or infinite. Look in its "
        "coefficients() for a division by zero, or the inverse of a singular tensor.",
    ),
    Status.DERIVATIVE_NOT_CONVERGED: (
        SolverError,
        f"A solve for a field's gradient or a higher derivative {_CURE}",
    ),
}


def error_of(status: int) -> Exception:
    kind, message = FAILURES[status]
    return kind(message)
