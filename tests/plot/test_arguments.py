"""Figures do not depend on units, and say that they cannot take a tracer."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from grids import channel, grid
from part_cases import block

import diffbiot as db
from diffbiot import plot
from diffbiot.design.twoscale.result import PartResult
from diffbiot.macro.state import State
from diffbiot.verify.record import GradientCheck, Row
from diffbiot.verify.taylor import TaylorTest


@pytest.fixture(scope="module")
def duct():
    return db.make_cell(*grid(channel()), fluid=2)


def holding(kind, **attributes):
    """An object with only these attributes, for a test that need not solve for the others."""
    thing = object.__new__(kind)
    vars(thing).update(attributes)
    return thing


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_a_tracer_is_refused_by_every_figure(transform, duct, result, cubic, local_field):
    biot, part = (
        cubic(),
        block({"base": db.Patch(group="zmin", displacement=(0, 0, 0), pressure=0.0)}),
    )

    def moved(x):
        return duct.moved(x * duct.points)

    def draw_all(x):
        calls = [
            ("cell", (moved(x),), {}),
            ("cell", (duct,), {"field": x * duct.points}),
            ("cell", (duct,), {"control_points": x * np.ones((2, 2, 2, 3))}),
            ("cell", (duct,), {"view": (x, 0)}),
            ("cell", (duct,), {"tiles": (x, 1, 1)}),
            ("cell", (duct,), {"cut": x}),
            ("cell", (duct,), {"field": local_field(duct, "f", "solid", lambda p: x * p)}),
            ("histogram", (local_field(duct, "f", "solid", lambda p: x * p),), {}),
            ("directional", (replace(biot, storage=x),), {}),
            ("directional", (biot,), {"before": replace(biot, storage=x)}),
            ("pores_before_after", (replace(result, cell=moved(x)),), {}),
            ("convergence", (replace(result, objective=x),), {}),
            ("report_html", (replace(result, cell=moved(x)),), {}),
            ("part", (part, holding(State, _nodal=x)), {}),
            ("structure", (holding(PartResult, cells=(moved(x),)),), {}),
            ("subvolumes", (holding(db.Subvolumes, coefficients=(x,)),), {}),
            ("gradient_check", (holding(GradientCheck, rows=(x,)),), {}),
        ]
        assert {name for name, *_ in calls} == set(plot.__all__)
        for name, arguments, options in calls:
            with pytest.raises(db.InputError, match="cannot be differentiated"):
                getattr(plot, name)(*arguments, **options)
        return x

    transform(draw_all)(1.0)


def images(figure):
    return [np.asarray(image.get_array(), int) for axes in figure.axes for image in axes.images]


def assert_alike(figure, expected):
    figure.draw_without_rendering()
    for bar in (bar for axes in figure.axes for bar in axes.child_axes):
        assert bar.get_tightbbox().x1 <= figure.bbox.x1  # No exponent is cut short.
    for ours, theirs in zip(images(figure), expected, strict=True):
        assert np.mean(np.abs(ours - theirs) > 2) < 1e-3


def test_a_cells_picture_does_not_depend_on_its_size(duct):
    def drawn(size):
        cell = duct.moved(size * duct.points, size * duct.lattice)
        return plot.cell(cell, show="both", field=size**2 * np.asarray(duct.points))

    expected = images(drawn(1.0))
    for size in (1e-15, 1e15):
        figure = drawn(size)
        assert_alike(figure, expected)
        assert figure.axes[0].get_xlim()[1] / size == pytest.approx(0.76, abs=0.1)
        assert figure.axes[0].child_axes[0].get_ylim()[1] / size**2 == pytest.approx(3**0.5)


@pytest.mark.slow
def test_the_directions_do_not_depend_on_units(cubic):
    def drawn(modulus, size):
        biot = cubic(*modulus * np.array([1.04, 0.4, 0.25]), size**2 * np.array([1, 2, 3e-5]))
        return plot.directional(replace(biot, storage=biot.storage / modulus))

    expected = images(drawn(1.0, 1.0))
    for modulus, size in ((1e-16, 1e-15), (1e16, 1e15)):
        figure = drawn(modulus, size)
        assert_alike(figure, expected)
        assert figure.axes[-1].get_ylim()[1] / size**2 == pytest.approx(1.08 * 2)


@pytest.mark.parametrize("unit", [1e-34, 1e30])
def test_an_objective_fills_its_panel_in_any_unit(result, unit):
    history = tuple(own._replace(objective=unit * own.objective) for own in result.history)
    scaled = replace(result, history=history, objective=1.1 * unit, verified_objective=unit)
    low, high = np.divide(plot.convergence(scaled).axes[0].get_ylim(), unit)
    assert 0.95 < low < 1 and 1.1 < high < 1.15


def test_a_gradient_check_names_every_coefficient():
    steps, names = np.array([1e-1, 1e-2]), [f"_$own^{number}$" for number in range(12)]
    test = TaylorTest(steps=steps, remainders=steps**2, expected_rate=2, rate=2.0)
    rows = [Row("$given", name, 1.0, 1.0, {}, {"formulas": test}, steps) for name in names]
    figure = plot.gradient_check(GradientCheck(tuple(rows), (), 0))
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert [text.get_text().strip() for text in legend.texts] == [name[1:] for name in names]
    assert len({(line.get_color(), line.get_marker()) for line in legend.get_lines()}) == 12
