"""The barrier's short cuts, against its margins of every element."""

import numpy as np
import pytest

import diffbiot as db
from diffbiot.design.barrier import WATCHED_MARGIN, Barrier
from diffbiot.design.feasible_set import FeasibleSet
from diffbiot.design.space import SplineSpace


@pytest.mark.parametrize("mesh", ["tetrahedra", "hexahedra"])
def test_no_low_margin_is_missed(mesh, tiny_box, pipes):
    box = tiny_box if mesh == "tetrahedra" else pipes[1]
    barrier, rng = Barrier(SplineSpace(box)), np.random.default_rng(0)
    counts = []
    for size in (0, 0.05, 0.1, 0.2, 0.4):
        low = barrier.margins(size * rng.normal(size=box.size))
        every = barrier.chosen(low, np.arange(barrier.floors.size)[:: (stride := 7)])
        least, rows = barrier.least_margins(low.points)
        assert set(rows[least < WATCHED_MARGIN - 1e-3]) <= set(low.rows)
        np.testing.assert_allclose(
            low.values[low.rows % stride == 0], every[every < WATCHED_MARGIN], atol=1e-9
        )
        counts.append(len(low.rows))
    assert counts[0] == 0 < counts[-1]


def test_one_sector_gives_the_cost_of_the_whole_mesh(tiny_cross):
    space = SplineSpace(db.SplineBox(tiny_cross, symmetry="cubic"))
    whole, sector = (FeasibleSet(space, False, mirrors=own) for own in ((), space.mirrors()))
    design = 0.3 * np.random.default_rng(0).normal(size=space.size)
    assert len(whole.margins(design).rows) == 8 * len(sector.margins(design).rows) > 0
    assert sector.barrier_cost(design) == pytest.approx(whole.barrier_cost(design), rel=1e-6)
