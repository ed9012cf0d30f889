"""The finer mesh, on which a design is verified."""

from functools import cached_property

import jax

from diffbiot.geometry.cell import Cell
from diffbiot.geometry.refine import refine
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Solution
from diffbiot.homogenize.homogenizer import Homogenizer, check_refined_fits, rebuilt_for
from diffbiot.homogenize.status import Status, error_of


class FinerHomogenizer:
    """Solves shapes of `reference` with every edge halved. The set-up waits for the first call."""

    def __init__(self, homogenize: Homogenizer, reference: Cell) -> None:
        check_refined_fits(homogenize)
        self._coarse, self._reference = homogenize, reference

    @cached_property
    def _homogenize(self) -> Homogenizer:
        return rebuilt_for(self._coarse, refine(self._reference))

    def __call__(self, cell: Cell) -> Biot:
        return jax.block_until_ready(self._homogenize(refine(cell, like=self._reference)))

    def solve(self, cell: Cell, tolerance: float) -> tuple[Homogenizer, Cell, Solution]:
        """The finer mesh's Homogenizer, its shape and its solution. A failure is raised."""
        refined = refine(cell, like=self._reference)
        solution = self._homogenize.solve(refined, tolerance=tolerance)
        if int(solution.status) != Status.OK:
            raise error_of(int(solution.status))
        return self._homogenize, refined, solution
