"""Elements that do not lock in a nearly incompressible solid: a displacement and a pressure.

With the stiffness split as in `volumetric.py`, the strain e and the solid's pressure q, the term
e_c : D : e_d of the elastic density becomes

    e_c : D₀ : e_d + q_c b:e_d + q_d b:e_c − c q_c q_d.

The elements are Taylor and Hood's. The pressure jumps between regions, as the stress does.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from diffbiot.fem.domain import Domain, QuadratureGeometry
from diffbiot.fem.forms import gradient_matrices, mass_matrices
from diffbiot.fem.operators import Pair, SaddlePoint, Subspace
from diffbiot.fem.space import MatrixLayout, Numbering, Space
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.problem import CellProblem, LagrangeDiscretization
from diffbiot.homogenize.stationary import Discretization, Sample
from diffbiot.homogenize.volumetric import Split, keeps_its_shear, longitudinal_modulus, split
from diffbiot.solvers.sparse import BlockMatrix, Vectors, take

Moduli = Float[Array, "region 3 3 3 3"]

_CHEBYSHEV_STEPS = 4


class DisplacementPressure(Discretization):
    """The parameters are each region's whole stiffness D; the fields, ω and q.

    Args:
        displacement: The elastic problem on quadratic elements, set up for D₀.
        unknowns: Its numbering.
        pressures: A linear numbering of the same elements, in which no regions share a node.
    """

    domain: Domain
    displacement: LagrangeDiscretization
    pressure: Space
    gradient: MatrixLayout
    divergence: MatrixLayout
    mass: MatrixLayout
    pressures: Subspace
    probe: Vectors

    def __init__(
        self, displacement: LagrangeDiscretization, unknowns: Numbering, pressures: Numbering
    ) -> None:
        domain = self.domain = displacement.domain
        self.displacement = displacement
        self.pressure = Space(domain, pressures)
        self.gradient = MatrixLayout(domain, unknowns, pressures)
        self.divergence = MatrixLayout(domain, pressures, unknowns)
        self.mass = MatrixLayout(domain, pressures, pressures)
        self.pressures = Subspace(mask=jax.device_put(pressures.mask))
        self.probe = jax.device_put(np.random.default_rng(0).normal(size=(unknowns.count, 3, 4)))

    @property
    def space(self) -> Space:
        return self.displacement.space

    @property
    def spaces(self) -> tuple[Space, ...]:
        return self.space, self.pressure

    @property
    def indices(self) -> tuple[tuple, Array]:
        return self.displacement.indices, self.pressure.nodes

    def parameters(self, problem: CellProblem, cell: Cell) -> Moduli:
        return self.displacement.parameters(problem, cell)

    def accepts(self, parameters: Moduli) -> Bool[Array, ""]:
        return self.displacement.accepts(parameters) & keeps_its_shear(parameters).all()

    def zeros(self) -> Pair:
        displacement = self.displacement.zeros()
        return displacement, jnp.zeros((self.pressure.count, 1, displacement.shape[-1]))

    def pad(self, fields: Pair) -> Pair:
        return self.displacement.pad(fields[0]), self.displacement.pad(fields[1])[:, 0]

    def sample(
        self, geometry: QuadratureGeometry, indices: tuple, parameters: Moduli, padded: Pair
    ) -> tuple[Split, Sample]:
        _, sample = self.displacement.sample(geometry, indices[0], parameters, padded[0])
        pressure = geometry.field_values(self.pressure.element, take(padded[1], indices[1]))
        region = indices[0][1]
        properties = jax.tree.map(lambda part: take(part, region), split(parameters))
        return properties, sample._replace(values=pressure)

    def density(self, properties: Split, a: Sample, b: Sample) -> Float[Array, ""]:
        retained, coupling, softness = properties
        swelling_a, swelling_b = (jnp.tensordot(coupling, s.load[0] + s.gradient) for s in (a, b))
        work = a.values * (swelling_b - softness * b.values) + b.values * swelling_a
        return self.displacement.density(retained, a, b) + work

    def assemble(self, points: Array, parameters: Moduli) -> tuple[SaddlePoint, Pair]:
        retained, coupling, softness = split(parameters)
        operator, forces = self.displacement.assemble(points, retained)
        strains = self.displacement.kind.loads[0]
        strains = np.pad(strains, [(0, 0), (0, 0), (0, forces.shape[-1] - strains.shape[-1])])
        # The Schur complement is about this multiple of the pressure's mass matrix.
        size = jnp.linalg.norm(coupling / softness[:, None, None], axis=(1, 2))
        schur = softness * (1 + size**2 / 3 * (softness / longitudinal_modulus(retained)))
        quadratic, linear = (space.element for space in self.spaces)

        def kernel(geometry: QuadratureGeometry, region: Array) -> list[Array]:
            b, c = take(coupling, region), take(softness, region)[:, None]
            shapes = geometry.values(linear)
            volumes = geometry.weights @ shapes
            return [
                *gradient_matrices(geometry, quadratic, linear, -b),
                mass_matrices(c * geometry.weights, shapes),
                c * volumes,
                take(schur, region)[:, None] * volumes,
                -volumes[..., None] * jnp.tensordot(b, strains)[:, None],
            ]

        parts = (self.gradient, self.divergence, self.mass, *[self.pressure] * 3)
        gradient, divergence, penalty, *sums, swelling = self.domain.assemble(
            points, kernel, [part.target for part in parts], self.displacement.region
        )
        penalty, (row_sums, schur_sums) = (
            self.mass.matrix(penalty),
            jnp.stack(sums)[..., None, None],
        )
        least = 1 / 5 if linear.is_simplex else 1 / 27
        system = SaddlePoint(
            operator.with_smoothing(self.probe),
            self.gradient.matrix(gradient),
            self.divergence.matrix(divergence),
            penalty,
            _MassInverse(self.pressures, penalty, row_sums, schur_sums, least),
        )
        return system, (forces, swelling[:, None])


class _MassInverse(eqx.Module):
    """The pressure's preconditioner: Chebyshev's iteration on a mass matrix.

    The Schur complement is taken as `matrix`, times a factor for each region.
    """

    subspace: Subspace
    matrix: BlockMatrix
    row_sums: Float[Array, "node 1 1"]
    schur_sums: Float[Array, "node 1 1"]
    least: float = eqx.field(static=True)
    """About the least eigenvalue of the matrix over its row sums. The greatest is exactly 1, so
    the result is positive definite on any mesh."""

    def precondition(self, vector: Vectors) -> Vectors:
        def step(x: Vectors, root: Array) -> tuple[Vectors, None]:
            residual = self.subspace.free_part(vector - self.matrix @ x)
            return x + residual / (root * self.row_sums), None

        nodes = np.polynomial.chebyshev.chebpts1(_CHEBYSHEV_STEPS)
        roots = jnp.asarray(1 + self.least + (1 - self.least) * nodes) / 2
        return lax.scan(step, jnp.zeros_like(vector), roots)[0] * (self.row_sums / self.schur_sums)

    def divide_by_diagonal(self, vector: Vectors) -> Vectors:
        return vector / self.schur_sums
