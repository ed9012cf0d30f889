"""From an image to its Biot coefficients, with no mesh."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffbiot import checks
from diffbiot.errors import InputError, silenced, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.voxel_parts import voxel_parts
from diffbiot.geometry.voxels import FLUID, NAMES, Voxels
from diffbiot.homogenize.added import as_problems
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Solution
from diffbiot.homogenize.diffusion import Diffusion
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.flow import Flow
from diffbiot.homogenize.grid import resolution
from diffbiot.homogenize.grid.core import collect, input_status, local_fields, solve_problem
from diffbiot.homogenize.grid.diffusion import grid_diffusion
from diffbiot.homogenize.grid.elasticity import GridElasticity, is_symmetric
from diffbiot.homogenize.grid.flow import grid_flow
from diffbiot.homogenize.grid.problem import Controls, Grey, GridProblem
from diffbiot.homogenize.grid.progress import interruptibly, showing
from diffbiot.homogenize.grid.subvolumes import FRACTIONS, Subvolumes, crops, study
from diffbiot.homogenize.homogenizer import as_compressibility, as_tolerance, left_out, scaled
from diffbiot.homogenize.limits import check_grid_fits, grid_bytes
from diffbiot.homogenize.locking import voxel_coarseness, warn_of_locking
from diffbiot.homogenize.materials import Solid, of_regions
from diffbiot.homogenize.mesh_check import MeshCheck
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.status import FAILURES, Status, error_of
from diffbiot.homogenize.voigt import to_voigt
from diffbiot.run import console
from diffbiot.solvers.guard import one_or_nan, one_or_raise
from diffbiot.solvers.krylov import Stopping

_SINGLE_TOLERANCE = 1e-4  # the tightest for single precision
_SINGLE_CONTRAST = 1e3  # the greatest, between any two moduli of the solids
_FEW_CUT_OFF = 0.01  # of the pores' volume. Every scan has some closed specks.
_ONE_OF = {"elasticity": "stiffness", "flow": "permeability", "diffusion": "diffusivity"}


class GridSolution(Solution):
    """What `GridHomogenizer.solve` returns: a `Solution` with an estimate of its error."""

    error: Float[Array, " problem"]
    """The estimated relative error that each solver leaves in its coefficients."""
    _inputs: tuple


class GridHomogenizer(eqx.Module):
    """The Biot coefficients of an image, solved on its voxels with no mesh.

    Building one does the set-up that depends on the image alone. Calling it is a pure JAX function
    of the materials and the densities.

    Args:
        image: The segmented image.
        solid: One material, or a dict of them by region number.
        fluid_compressibility: γ, in 1/stress; 0 is incompressible.
        density: The solid's share of each voxel, from 0 to 1, as `[x, y, z]` whatever the image's
            `axes` were. The image's pores stay pores. Only if it is given here can a call
            replace it.
        problems: `[Diffusion()]` adds the diffusivity.
        only: The coefficients that are wanted, as for `only`. The others cost no set-up either.
        tolerance: The relative error that the solvers may leave in the coefficients. Gradients
            have an error of about its square root.
        max_iterations: For each load case; reaching it is an error.
        devices: Over which to shard the image. By default it stays on one.
        progress: Print the estimate of the memory. Show a bar and let Ctrl-C end a solve, unless
            JAX is tracing the call.

    Example:
        >>> image = Voxels(scan, fluid=0, voxel_size=5e-6, mirror=True)
        >>> GridHomogenizer(image, isotropic(young=95e9, poisson=0.07))().coupling
    """

    _problems: tuple[CellProblem, ...]
    _solvers: dict[str, GridProblem]
    """By the problem's name. One that has nothing to solve in this image is left out."""
    _is_fluid: Array
    _density: Array | None
    _stopping: Stopping
    _skipped: frozenset[str] = eqx.field(static=True)
    _image: Voxels = eqx.field(static=True)
    _coarseness: float = eqx.field(static=True)
    _is_single: bool = eqx.field(static=True)
    _progress: bool = eqx.field(static=True)

    def __init__(
        self,
        image: Voxels,
        solid: Solid,
        fluid_compressibility: float = 0.0,
        *,
        density: ArrayLike | None = None,
        problems: Sequence[CellProblem] = (),
        only: Sequence[str] | None = None,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        devices: Sequence[Any] | None = None,
        progress: bool = False,
    ) -> None:
        require_double_precision()
        if not isinstance(image, Voxels):
            raise InputError(
                f"image must be Voxels(array, fluid=...), not a {type(image).__name__}. For a "
                "mesh, use Homogenizer."
            )
        checks.untraced(
            "The set-up of a GridHomogenizer",
            (solid, density, tolerance),
            "Inside them, call it with solid= or density=.",
        )
        limit = np.int32(checks.whole("max_iterations", max_iterations))
        self._stopping = Stopping(as_tolerance(tolerance), jnp.asarray(limit))
        self._progress = checks.flag("progress", progress)
        self._image = image
        shards, is_grey = _as_devices(devices), density is not None

        present = np.flatnonzero(np.bincount(image.regions.ravel())).tolist()
        regions = [region for region in present if region != FLUID]
        if not regions:
            raise InputError("Every voxel of this image is fluid, which leaves no solid.")
        materials = _materials(solid, regions, image.mirror)
        has_pores = is_grey or FLUID in present
        elasticity = Elasticity(materials, as_compressibility(fluid_compressibility), 1, has_pores)
        self._problems = (elasticity, Flow(False), *_as_added(problems))
        wanted = [only] if isinstance(only, str) else only
        self._skipped = frozenset(() if wanted is None else left_out(self._problems, wanted))
        names = [p.name for p in self._problems if p.name not in self._skipped]
        self._is_single = _allows_single(tolerance, elasticity)
        needed = grid_bytes(image, names, is_grey, len(regions), self._is_single)
        check_grid_fits(image, needed)
        if self._progress:
            console.say(f"Grid: {image!r}, which needs about {needed / 1e9:.1f} GB of memory")
        # A design's walls are not known yet. Those of a typical one have a coarseness of 1.
        self._coarseness = 1.0 if is_grey else voxel_coarseness(image)
        self._warn_of_locking(elasticity, at_run_time=False)
        if "elasticity" in names and not is_grey:
            _warn_of_networks(image)

        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            self._is_fluid = jax.device_put(image.is_fluid)
            self._density = None if density is None else self._as_density(density)
            makers = {
                "elasticity": lambda: GridElasticity(
                    image, regions, is_grey, self._is_single, shards
                ),
                "flow": lambda: grid_flow(image, is_grey, shards),
                "diffusion": lambda: grid_diffusion(image, is_grey),
            }
            made = {name: makers[name]() for name in names}
        self._solvers = {name: each for name, each in made.items() if each is not None}

    def __call__(
        self,
        solid: Solid | None = None,
        *,
        density: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
        fluid_compressibility: ArrayLike | None = None,
    ) -> Biot:
        """The coefficients, with the materials and the density given here or else at set-up.

        A voxel's stiffness is its solid's times `density ** penalty`, and its diffusivity is
        `(1 - density) ** penalty`. The penalty is 3 by default. An impossible material or density,
        or a solve that does not converge, raises an error, under every JAX transformation too.
        """
        inputs = self._inputs(solid, density, penalty, fluid_compressibility, may_call_back=True)
        solution = self._evaluate(*inputs, None, None, raises=True)
        return scaled(solution.biot, one_or_raise(solution.status, FAILURES))

    def solve(
        self,
        solid: Solid | None = None,
        *,
        density: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
        fluid_compressibility: ArrayLike | None = None,
        state: Any = None,
        tolerance: ArrayLike | None = None,
    ) -> GridSolution:
        """Like a call, but a failure is flagged in the result, and the solvers can start warm.

        Args:
            solid: Replaces the one given at set-up.
            density: Replaces the one given at set-up.
            penalty: As in a call.
            fluid_compressibility: Replaces the one given at set-up.
            state: The `state` of an earlier solution with similar inputs, or `cold_start()`.
            tolerance: Replaces the one given at set-up.
        """
        inputs = self._inputs(solid, density, penalty, fluid_compressibility)
        if state is not None and not self._fits(state):
            raise InputError(
                "state must be cold_start(), or the state of one solution of this "
                "GridHomogenizer, as in solve(state=solution.state)."
            )
        solution = self._evaluate(*inputs, state, tolerance, raises=False)
        return replace(solution, biot=scaled(solution.biot, one_or_nan(solution.status)))

    def fields(
        self,
        solution: GridSolution,
        *,
        strain: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
        pressure_gradient: ArrayLike | None = None,
        concentration_gradient: ArrayLike | None = None,
    ) -> dict[str, Array]:
        """The local fields at the voxels' centres, as `[x, y, z, ...]`. They cost no solve.

        Their error is about the square root of the tolerance, and they have no derivative.

        Args:
            solution: From `solve`.
            strain: A 3×3 tensor. It gives `displacement`, `stress` in Voigt's order, and
                `von_mises`.
            pressure: In the pores. It acts together with `strain`.
            pressure_gradient: A vector. It gives `velocity`, for a unit viscosity, and `pressure`.
            concentration_gradient: A vector. It gives `concentration`, and `flux` for a unit
                diffusivity.
        """
        if not isinstance(solution, GridSolution) or not self._fits(solution.state):
            raise InputError("fields takes the result of this GridHomogenizer's solve().")
        given = (solution, strain, pressure, pressure_gradient, concentration_gradient)
        checks.untraced("The local fields of an image", given)
        if not solution.ok:
            raise error_of(int(solution.status))
        loads = {}
        if strain is not None or pressure is not None:
            tensor = checks.array("strain", np.zeros((3, 3)) if strain is None else strain, (3, 3))
            strains = to_voigt(tensor + tensor.T - np.diag(tensor.diagonal()))
            pore = checks.number("pressure", 0.0 if pressure is None else pressure)
            loads["elasticity"] = np.append(strains, pore)
        if pressure_gradient is not None:
            loads["flow"] = checks.array("pressure_gradient", pressure_gradient, (3,))
        if concentration_gradient is not None:
            loads["diffusion"] = checks.array(
                "concentration_gradient", concentration_gradient, (3,)
            )
        if not loads:
            raise InputError("fields needs a load: a strain, a pressure, or a gradient.")

        problems, grey = solution._inputs
        named, found = {p.name: p for p in problems if p.name not in self._skipped}, {}
        for name, load in loads.items():
            if name not in named:
                raise InputError(
                    f"This load needs the {name} problem, which was not solved. Name its "
                    "coefficient in only=, and for diffusion give problems=[Diffusion()]."
                )
            if name in self._solvers:
                found |= local_fields(
                    self._solvers[name], named[name], grey, solution.state[name], load
                )
            else:
                nothing = jnp.zeros((*self._is_fluid.shape, 3))
                names = ("pressure", "velocity") if name == "flow" else ("concentration", "flux")
                found |= {names[0]: nothing[..., 0], names[1]: nothing}
        return found

    def verify(self) -> MeshCheck:
        """Solve at half the resolution too, and extrapolate to the shape that the image samples.

        That shows how far the voxels' size puts the coefficients off. This is no JAX function.

        Example:
            >>> print(homogenize.verify())
        """
        solve, coarse = self._for_other_images(), resolution.resampled(self._image)
        return resolution.estimate(coarse, solve, self())

    def subvolumes(self, fractions: Sequence[float] = FRACTIONS) -> Subvolumes:
        """Solve parts of growing size, and the whole, to see whether the image is representative.

        This is no JAX function.

        Args:
            fractions: The edges of each part, as a share of the image's.

        Example:
            >>> plot.subvolumes(homogenize.subvolumes())
        """
        solve, parts = self._for_other_images(), self._crops(fractions)
        return study(parts, solve, self._image, self())

    def cold_start(self) -> Any:
        """The `state` to begin a loop or a `lax.scan` with."""
        return {name: solver.zeros() for name, solver in self._solvers.items()}

    def only(self, *coefficients: str) -> "GridHomogenizer":
        """A GridHomogenizer that solves only the cell problems which give these coefficients.

        Example:
            >>> homogenize.only("stiffness")().stiffness
        """
        skipped = self._skipped | left_out(self._problems, coefficients)
        solvers = {name: each for name, each in self._solvers.items() if name not in skipped}
        reduced = object.__new__(GridHomogenizer)  # `tree_at` cannot replace a static field.
        vars(reduced).update(vars(self), _skipped=skipped, _solvers=solvers)
        return reduced

    def _crops(self, fractions: Sequence[float] = FRACTIONS) -> list[Voxels]:
        """The sub-volumes, once it is known that each can be solved."""
        parts, elasticity = crops(self._image, fractions), self._problems[0]
        assert isinstance(elasticity, Elasticity)
        moduli = np.array([material.stiffness for material in elasticity.materials.values()])
        if not all(is_symmetric(moduli, part.mirror) for part in parts):
            raise InputError(
                "Sub-volumes are mirrored where they are cut, and an anisotropic solid here "
                "differs from its mirror image. Study them with an isotropic solid."
            )
        return parts

    def _for_other_images(self) -> Callable[[Voxels], Biot]:
        """Solves a crop or a resampling with these settings. It keeps no solver alive."""
        checks.untraced("Solving other images", self)
        if self._density is not None:
            raise InputError("verify and subvolumes take a segmented image. Leave density out.")
        elasticity: Any = self._problems[0]
        options: dict[str, Any] = {
            "problems": self._problems[2:],
            "only": [_ONE_OF[p.name] for p in self._problems if p.name not in self._skipped],
            "tolerance": float(self._stopping.tolerance),
            "max_iterations": int(self._stopping.max_iterations),
            "progress": self._progress,
        }

        def solve(image: Voxels) -> Biot:
            solid = {n: own for n, own in elasticity.materials.items() if n in image.regions}
            with silenced():  # The user's own image has given the warnings that count.
                return GridHomogenizer(image, solid, elasticity.compressibility, **options)()

        return solve

    def _fits(self, state: Any) -> bool:
        return _shapes(state) == _shapes(jax.eval_shape(self.cold_start))

    def _warn_of_locking(self, elasticity: Elasticity, *, at_run_time: bool) -> None:
        if elasticity.name not in self._skipped:
            warn_of_locking(elasticity, self._coarseness, at_run_time=at_run_time, on_grid=True)

    def _as_density(self, density: Any) -> Array:
        shape = self._is_fluid.shape
        is_traced = checks.is_traced(density)
        array = jnp.asarray(density) if is_traced else checks.as_array(density)
        if (
            array.shape not in (shape, shape[: 3 - self._image.is_planar])
            or array.dtype.kind not in "biuf"
        ):
            raise InputError(
                f"density must be an array of numbers of the image's shape, with x first: "
                f"{shape[: 3 - self._image.is_planar]}, not {array.shape}."
            )
        if not is_traced and not ((array >= 0) & (array <= 1)).all():
            raise error_of(Status.BAD_DENSITY)
        return jnp.asarray(array, dtype=float).reshape(shape)

    def _inputs(
        self,
        solid: Solid | None,
        density: Any,
        penalty: Any,
        compressibility: Any,
        *,
        may_call_back: bool = False,
    ) -> tuple[tuple[CellProblem, ...], Grey | None]:
        require_double_precision()
        elasticity: Any = self._problems[0]
        if solid is not None:
            materials = _materials(solid, sorted(elasticity.materials), self._image.mirror)
            elasticity = replace(elasticity, materials=materials)
            self._warn_of_locking(elasticity, at_run_time=may_call_back)
        if compressibility is not None:
            elasticity = replace(elasticity, compressibility=as_compressibility(compressibility))
        problems = (elasticity, *self._problems[1:])
        if self._density is None:
            if density is not None or penalty is not None:
                raise InputError(
                    "This GridHomogenizer was built without densities, so it takes no density or "
                    "penalty. Give density= at set-up too."
                )
            return problems, None
        penalty = 3.0 if penalty is None else penalty
        if (known := checks.known("penalty", penalty)) is not None and known < 1:
            raise error_of(Status.BAD_DENSITY)
        density = self._density if density is None else self._as_density(density)
        return problems, Grey(jnp.where(self._is_fluid, 0, density), jnp.asarray(penalty, float))

    def _evaluate(
        self, problems: tuple, grey: Grey | None, state: Any, tolerance: Any, *, raises: bool
    ) -> GridSolution:
        """One compiled function for each problem, so that they never need memory together."""
        stopping = self._stopping
        if tolerance is not None:
            stopping = stopping._replace(tolerance=as_tolerance(tolerance))
        status, stopping = input_status(problems[0], grey, stopping, self._image.mirror)
        is_single = self._is_single and _allows_single(tolerance, problems[0])
        shown = self._progress and not checks.is_traced((status, state, stopping))
        controls = Controls(stopping, raises, shown, is_single)

        work = [p for p in problems if p.name in self._solvers]
        cases = {p.name: getattr(self._solvers[p.name], "case_count", 3) for p in work}
        outcomes = {}
        with showing(cases) if shown else nullcontext():
            for problem in work:
                start = None if state is None else state[problem.name]
                solve = partial(
                    solve_problem,
                    self._solvers[problem.name],
                    problem,
                    grey,
                    start,
                    controls,
                    status,
                )
                outcomes[problem.name] = interruptibly(solve) if shown else solve()

        states = {name: outcome.state for name, outcome in outcomes.items()}
        outcomes = {name: outcome._replace(state=None) for name, outcome in outcomes.items()}
        biot, status, *counts = collect(
            problems, self._is_fluid, grey, outcomes, status, self._skipped
        )
        return GridSolution(biot, status, counts[0], states, counts[1], (problems, grey))

    # By identity, so that `jax.jit(homogenize)` need not hash its arrays.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]

    def __repr__(self) -> str:
        shape = "×".join(map(str, self._is_fluid.shape[: 3 - self._image.is_planar]))
        names = [p.name for p in self._problems if p.name not in self._skipped]
        return f"GridHomogenizer({', '.join([f'{shape} voxels', *names])})"


def _materials(solid: Solid, regions: list[int], mirror: Sequence[bool]) -> dict[int, Any]:
    materials = of_regions(solid, regions, [FLUID], NAMES)
    if not checks.is_traced(materials):
        moduli = np.array([material.stiffness for material in materials])
        if np.isfinite(moduli).all() and not is_symmetric(moduli, mirror):
            raise error_of(Status.NOT_SYMMETRIC)
    return dict(zip(regions, materials, strict=True))


def _warn_of_networks(image: Voxels) -> None:
    is_fluid = image.is_fluid
    sizes = np.bincount(voxel_parts(is_fluid, image.mirror).labels[is_fluid])
    if len(sizes) > 1 and (share := 1 - sizes.max() / sizes.sum()) > _FEW_CUT_OFF:
        warn(
            f"The pores form {len(sizes):,} separate networks, and {100 * share:.0f} % of their "
            "volume lies outside the largest. The coupling and the storage give them all one "
            "pressure, as if they were connected."
        )


def _allows_single(tolerance: Any, elasticity: Elasticity) -> bool:
    """What JAX traces, or what is not given, is taken to be like that of the set-up."""
    if tolerance is not None and not checks.is_traced(tolerance) and tolerance < _SINGLE_TOLERANCE:
        return False
    if checks.is_traced(elasticity.materials):
        return True
    moduli = np.nan_to_num([material.stiffness for material in elasticity.materials.values()])
    values = np.linalg.eigvalsh(moduli)
    return bool(values.max() <= _SINGLE_CONTRAST * values.min())


def _as_added(problems: Any) -> tuple[CellProblem, ...]:
    added = as_problems(problems)
    if [type(problem) for problem in added] not in ([], [Diffusion]):
        raise InputError(
            "On a grid, problems can only be [Diffusion()]. For a cell problem of your own, use "
            "Homogenizer on cells.voxels(...)."
        )
    return added


def _as_devices(devices: Any) -> tuple | None:
    if devices is None:
        return None
    given = tuple(devices) if isinstance(devices, Sequence) else ()
    if (
        not given
        or not all(isinstance(d, jax.Device) for d in given)
        or len(set(given)) < len(given)
    ):
        raise InputError(f"devices must be some of jax.devices(), each once, not {devices!r}.")
    return given


def _shapes(state: Any) -> tuple:
    leaves, structure = jax.tree.flatten(state)
    return structure, [np.shape(leaf) for leaf in leaves]
