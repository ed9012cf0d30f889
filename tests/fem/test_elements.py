from itertools import product
from math import factorial, prod

import numpy as np
import pytest
from grids import KINDS

from diffbiot.fem.elements import HEXAHEDRON, TETRA
from diffbiot.fem.quadrature import rule


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4, 5])
def test_rules_integrate_monomials_exactly(degree):
    for powers in product(range(degree + 1), repeat=3):
        exact = {HEXAHEDRON: 1 / prod(p + 1 for p in powers)}
        if sum(powers) <= degree:
            exact[TETRA] = prod(map(factorial, powers)) / factorial(sum(powers) + 3)
        for element, integral in exact.items():
            points, weights = rule(element, degree)
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(integral, rel=1e-13)
            assert (weights > 0).all()


@pytest.mark.parametrize("element", KINDS, ids=lambda e: e.name)
def test_shape_functions_reproduce_polynomials_of_their_order(element):
    rng = np.random.default_rng(0)
    at, slope, curvature = rng.random((5, 3)) / 3, rng.normal(size=3), rng.normal(size=(3, 3))
    curvature *= element.order - 1

    def polynomial(x):
        return 1 + x @ slope + np.einsum("pi,ij,pj->p", x, curvature, x)

    nodal = polynomial(element.nodes)
    np.testing.assert_allclose(element.values(at) @ nodal, polynomial(at))
    np.testing.assert_allclose(
        element.gradients(at) @ nodal, slope + at @ (curvature + curvature.T)
    )
