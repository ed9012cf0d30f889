"""The finer mesh, on which a design is verified."""

from functools import cached_property

import jax

from diffbiot.geometry.cell import Cell
from diffbiot.geometry.refine import refine
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Solution
from diffbiot.homogenize.homogenizer import Homogenizer, check_refined_fits, rebuilt_for
from diffbiot.homogenize.limits import estimated_bytes
from diffbiot.homogenize.status import Status, error_of
from diffbiot.run.ahead import Job
from diffbiot.run.memory import available_bytes


class FinerHomogenizer:
    """Solves shapes of `reference` with every edge halved. The set-up waits for the first call."""

    def __init__(self, homogenize: Homogenizer, reference: Cell) -> None:
        check_refined_fits(homogenize)
        self._coarse, self._reference = homogenize, reference
        self._prepared: tuple[Cell, Biot] | None = None

    def preparation(self, cell: Cell) -> list[Job]:
        """The set-up, and the call for one shape. Nothing, unless both meshes fit at once."""

        def solve() -> None:
            self._prepared = cell, self(cell)

        own = self._coarse
        sizes = (own._topology, own._elasticity.order)
        needed = sum(estimated_bytes(*sizes, halvings, own._added_size) for halvings in (0, 1))
        return [lambda: self._homogenize, solve] if needed <= available_bytes() else []

    @cached_property
    def _homogenize(self) -> Homogenizer:
        return rebuilt_for(self._coarse, refine(self._reference))

    def __call__(self, cell: Cell) -> Biot:
        if self._prepared and cell is self._prepared[0]:
            return self._prepared[1]
        return jax.block_until_ready(self._checked(refine(cell, like=self._reference)).biot)

    def _checked(self, refined: Cell, tolerance: float | None = None) -> Solution:
        solution = self._homogenize.solve(refined, tolerance=tolerance)
        if int(solution.status) != Status.OK:
            raise error_of(int(solution.status))
        return solution

    def solve(self, cell: Cell, tolerance: float) -> tuple[Homogenizer, Cell, Solution]:
        """The finer mesh's Homogenizer, its shape and its solution. A failure is raised."""
        refined = refine(cell, like=self._reference)
        return self._homogenize, refined, self._checked(refined, tolerance)
