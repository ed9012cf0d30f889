"""Integration in batches."""

import jax
import numpy as np
import pytest

from diffbiot.fem.domain import Domain, invert
from diffbiot.geometry.cell import topology_of


def test_inverses_agree_with_numpy():
    matrices = np.random.default_rng(0).normal(size=(4, 5, 3, 3))
    for function in (invert, jax.jit(invert)):
        found = function(matrices.transpose(2, 3, 0, 1))
        np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-10)


@pytest.mark.parametrize(("count", "batches"), [(5, 1), (101, 2), (151, 3)])
def test_the_halves_hold_each_element_once(tiny_cross, count, batches):
    topology = topology_of(tiny_cross)
    domain = Domain(topology.element, topology.elements[np.zeros(count, dtype=int)], degree=1)
    assert len(domain.nodes) == batches
    shares = np.zeros(count)
    for which in (0, 1):
        half, numbers = jax.jit(Domain.half)(domain, which, domain.batched(np.arange(count)))
        np.add.at(shares, np.ravel(numbers), np.ravel(half.present))
    np.testing.assert_array_equal(shares, 1)
