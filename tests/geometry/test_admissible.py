import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import diffbiot as db
from diffbiot.geometry.spline_box import cones, identity_design

BOXES = [
    {},
    {"segments": 1, "degree": 1, "rotation": True},
    {"segments": 5, "degree": 2, "rotation": True},
    {"segments": 2, "degree": 4, "margin": 0.125 - 1e-7},
]


@pytest.mark.parametrize("options", BOXES, ids=str)
def test_any_vector_lands_in_the_cones_with_a_finite_slope(tiny_cross, options):
    box, rng = db.SplineBox(tiny_cross, **options), np.random.default_rng(0)
    shapes = [
        *rng.normal(size=(6, box.size)),
        *rng.standard_cauchy(size=(3, box.size)),
        *np.eye(box.size)[rng.choice(box.size, 4)],
        1 + 1e-9 * rng.normal(size=box.size),
        identity_design(box),
    ]
    sizes = [0, 1e-300, 1e-3, 0.1, 1, 30, 1e5, 1e17, 1e300]
    vectors = np.array([sign * a * shape for a in sizes for sign in (1, -1) for shape in shapes])

    def measure(vector):
        design, pull = jax.vjp(box.admissible, vector)
        return design, box.slack(design), pull(shapes[0])[0]

    designs, slacks, slopes = map(np.asarray, jax.jit(jax.vmap(measure))(vectors))
    assert slacks.min() >= 0
    assert np.isfinite(slopes).all()
    assert not designs[0].any()
    if box.rotation:
        np.testing.assert_array_equal(designs[:, -3:], vectors[:, -3:])


@pytest.fixture(scope="module")
def admissible(tiny_box):
    return jax.jit(tiny_box.admissible)


def on_a_cone(box, direction):
    matrix, at_rest = cones(box)
    return direction / np.max(-matrix @ direction / at_rest)


def test_it_reaches_designs_next_to_the_cones_and_keeps_mild_ones(tiny_box, admissible):
    shrinking = -identity_design(tiny_box)  # closes 500 inequalities at once
    for direction in [*np.random.default_rng(1).normal(size=(3, tiny_box.size)), shrinking]:
        edge = on_a_cone(tiny_box, direction)
        np.testing.assert_allclose(admissible(0.3 * edge), 0.3 * edge, rtol=2e-3)

        def shortfall(length, edge=edge):
            return 0.999 - np.asarray(admissible(length * edge)) @ edge / (edge @ edge)

        np.testing.assert_allclose(admissible(brentq(shortfall, 0, 1e4) * edge), 0.999 * edge)


@pytest.mark.parametrize("length", [0, 0.5, 1, 3])
def test_its_slope_is_the_finite_difference(tiny_box, admissible, length):
    direction, along = np.random.default_rng(2).normal(size=(2, tiny_box.size))
    vector, step = length * on_a_cone(tiny_box, direction), 1e-7 * along
    change = (admissible(vector + step) - admissible(vector - step)) / 2e-7
    np.testing.assert_allclose(jax.jvp(admissible, (vector,), (along,))[1], change, atol=1e-6)


def test_bad_input_is_not_hidden(tiny_box, admissible):
    with pytest.raises(db.InputError, match="vmap"):
        tiny_box.admissible(np.zeros((2, tiny_box.size)))
    assert np.isnan(admissible(np.r_[np.nan, np.zeros(tiny_box.size - 1)])).all()
