import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_cases import awkward

import diffbiot as db

pytestmark = pytest.mark.filterwarnings("error::diffbiot.DiffbiotWarning")
X = np.array([0.3, -1.2, 0.8])


def smooth(x):
    return jnp.sum(jnp.sin(x) * jnp.roll(x, 1))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_rate_does_not_depend_on_units(order, unit):
    for seed in range(5):
        test = db.taylor_test(lambda x: smooth(x / unit) / unit, unit * X, order=order, seed=seed)
        assert test
        assert test.rate == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize("error", [1.0, 1e-2, 1e-4])
def test_a_wrong_gradient_of_a_numpy_function_fails(error):
    def function(x):
        return np.exp(x).sum()

    assert db.taylor_test(function, X, gradient=np.exp)
    test = db.taylor_test(function, list(X), gradient=np.exp(X) * [1, 1, 1 + error])
    assert not test
    assert test.rate == pytest.approx(1, abs=0.1)
    assert "FAILED" in repr(test)


def test_a_right_gradient_with_a_wrong_hessian_fails():
    @jax.custom_jvp
    def function(x):
        return jnp.exp(x)

    function.defjvp(lambda x, d: (function(*x), jax.lax.stop_gradient(jnp.exp(*x)) * d[0]))
    assert db.taylor_test(function, 0.5)
    assert db.taylor_test(function, 0.5, order=2).rate == pytest.approx(2, abs=0.1)


def test_a_small_array_does_not_hide_behind_a_large_one():
    def function(x, stop):
        return {"large": 1e9 * jnp.sin(x["a"]), "small": 1e-12 * stop(x["b"]) ** 2, "count": 3}

    x = {"a": X, "b": 2}
    assert db.taylor_test(lambda x: function(x, jnp.asarray), x)
    assert not db.taylor_test(lambda x: function(x, jax.lax.stop_gradient), x)


def test_exact_expansions_and_stationary_points_pass():
    assert db.taylor_test(lambda x: 3 * x.sum() + 1, X).rate == np.inf
    assert db.taylor_test(lambda x: 0 * x, X)
    assert db.taylor_test(lambda x: jnp.cos(x).sum() - 3, np.zeros(3))
    assert db.taylor_test(lambda x: x @ x, X, order=2)


def test_rounding_of_a_large_argument_raises_no_false_alarm():
    for seed in range(20):
        start = 1e5 + np.random.default_rng(seed).random(3)
        assert db.taylor_test(lambda x: 2 * (x - 1e5), start, X)


def test_functions_with_one_mode_only():
    @jax.custom_vjp
    def reverse_only(x):
        return jnp.sin(x)

    def forward_only(x):
        return jax.lax.while_loop(lambda y: y < 100, lambda y: y * x, x)

    reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    assert db.taylor_test(reverse_only, X).rate == pytest.approx(2, abs=0.1)
    assert db.taylor_test(forward_only, 3.0).rate == pytest.approx(2, abs=0.1)


def test_a_kink_fails_and_steps_out_of_the_domain_are_left_out():
    assert not db.taylor_test(jnp.abs, 0.0)
    test = db.taylor_test(jnp.log, 1e-3, 1.0)
    assert test
    assert test.steps.max() < 1e-3


def test_noise_does_not_let_any_derivative_pass():
    def noisy(x):
        return x + 0.1 * np.sin(1e15 * x)

    for function in (np.floor, noisy):
        with pytest.raises(db.InputError, match="jumps at x, or its noise"):
            db.taylor_test(function, 1.0, gradient=0.0)
    with pytest.warns(db.DiffbiotWarning, match="1 array.*not tested"):
        db.taylor_test(lambda x: (jnp.floor(x), jnp.sin(x)), 1.0)
    for offset, steps in [(1e14, None), (0.0, [1e-15, 1e-16])]:
        with pytest.warns(db.DiffbiotWarning, match="little more than its rounding"):
            db.taylor_test(lambda x, c=offset: c + x**2, 1.0, gradient=-5.0, steps=steps)


def test_a_cell_gets_a_periodic_direction():
    homogenize, cell = awkward()
    assert db.taylor_test(homogenize, cell).rate == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "order must be"),
        ({"direction": np.zeros(3)}, "tests nothing"),
        ({"direction": np.ones(2)}, "shapes of x"),
        ({"gradient": np.ones(2)}, "gradient has the shapes"),
        ({"gradient": np.ones(3), "order": 2}, "must be a function"),
        ({"steps": [0.1]}, "two or more"),
        ({"seed": -1}, "seed must be"),
        ({"function": lambda x: np.sin(x).sum()}, "jax.numpy"),
        ({"function": jnp.log}, "finite numbers"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        db.taylor_test(**{"function": smooth, "x": X} | options)
