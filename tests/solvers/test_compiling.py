"""Pieces that are compiled with options of their own, and that run side by side."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from diffbiot.solvers import compiling
from diffbiot.solvers.compiling import compiler_options, fast_jit, side_by_side


def test_a_piece_works_alone_and_inside_every_transformation():
    """JAX refuses options in a nested `jit`, even one whose arguments are not traced."""
    cube = fast_jit(lambda x: x**3)
    two = jnp.asarray(2.0)
    assert cube(two) == jax.jit(cube)(two) == jax.jit(lambda: cube(two))() == 8
    assert jax.grad(cube)(two) == jax.jit(jax.hessian(cube))(two) == 12
    assert jax.grad(lambda x: x * cube(two))(1.0) == 8
    np.testing.assert_array_equal(jax.vmap(cube)(np.arange(3.0)), [0, 1, 8])


def test_a_function_among_the_arguments_may_close_over_a_tracer():
    apply = fast_jit(lambda function, x: function(x))

    def total(factor):
        calls = [Partial(apply, lambda x: factor * x, jnp.asarray(x)) for x in (2.0, 3.0)]
        return sum(side_by_side(calls))

    assert jax.grad(total)(1.0) == 5
    np.testing.assert_array_equal(jax.vmap(total)(jnp.arange(2.0)), [0, 5])


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_OLDER_GENERATOR", ("xla_cpu_no_such_option", False))
    assert "xla_cpu_no_such_option" not in compiler_options()
    assert fast_jit(jnp.negative)(np.ones(())) == -1


def test_calls_run_at_the_same_time_and_keep_their_order():
    meeting = threading.Barrier(3, timeout=60)

    def meet(number):
        meeting.wait()
        return number

    assert side_by_side([Partial(meet, n) for n in range(3)]) == [0, 1, 2]


def test_an_error_in_another_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side([Partial(divmod, 1, 1), Partial(divmod, 1, 0)])


def test_calls_keep_the_callers_settings_and_tracers():
    with jax.enable_x64(False):
        assert [x.dtype for x in side_by_side([Partial(jnp.sin, 1.0)] * 2)] == [np.float32] * 2

    def total(x):
        return sum(side_by_side([Partial(jnp.square, x), Partial(jnp.negative, x)]))

    assert jax.grad(total)(3.0) == jax.jit(jax.grad(total))(3.0) == 5
