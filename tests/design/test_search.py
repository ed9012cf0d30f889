"""The optimizer, on real cell problems."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffbiot as db
from diffbiot.design.evaluator import CellEvaluator
from diffbiot.design.lagrangian import LagrangianState, _updated
from diffbiot.design.merit import Merit, Scaled
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.elements import jacobian_ratios


def stiffness(biot):
    return jnp.einsum("iiii", biot.stiffness) / 3


def flow(biot):
    return biot.permeability.diagonal()


def stiff_but_permeable(bound=2e-5):
    return db.Problem(
        maximize=stiffness, constraints=[db.Constraint(flow, at_least=bound, name="flow")]
    )


@pytest.fixture
def run(tiny_homogenizer, tiny_box):
    def run(problem=None, **options):
        options = {"verify": False, "progress": False} | options
        return db.optimize_cell(
            problem or stiff_but_permeable(), tiny_homogenizer, tiny_box, **options
        )

    return run


@pytest.fixture
def evaluated(monkeypatch):
    """Every design after the first that reaches the solver."""
    designs, original = [], CellEvaluator.__call__

    def spy(self, box, design, *rest):
        designs.append(design)
        return original(self, box, design, *rest)

    monkeypatch.setattr(CellEvaluator, "__call__", spy)
    return designs


def test_it_beats_the_paper_and_every_trial_is_admissible(run, evaluated, tiny_box):
    result = run(max_evaluations=40)
    assert result.converged
    assert result.objective > 1.09 * result.initial_objective
    assert (flow(result.coefficients) >= 2e-5).all()
    assert result.evaluations == len(evaluated) + 1
    assert result.objective == max(e.objective for e in result.history if e.violation == 0)
    for design in evaluated:
        cell = tiny_box(design)
        assert tiny_box.slack(design).min() >= -1e-15
        assert cell.volume == pytest.approx(1, abs=1e-12)
        assert (
            jacobian_ratios(topology_of(cell).element, np.asarray(cell.points), cell.elements).min()
            > 0
        )

    assert all(constraint.active for constraint in result.constraints)
    tighter = run(stiff_but_permeable(2.1e-5), start=result.design)
    rate = (tighter.objective - result.objective) / 0.1e-5
    assert sum(c.multiplier for c in result.constraints) == pytest.approx(rate, rel=0.05)


@pytest.mark.long
def test_the_default_cross_takes_few_evaluations():
    cell = db.cells.cross()
    parts = (stiff_but_permeable(), db.Homogenizer(cell, db.isotropic()), db.SplineBox(cell))
    result = db.optimize_cell(*parts, verify=False, progress=False)
    early = [row.objective for row in result.history[:6] if row.violation <= 1e-3]
    assert max(early) >= 1.094 * result.initial_objective
    assert result.converged and result.evaluations <= 25
    assert result.objective >= 1.0958 * result.initial_objective  # SLSQP's gain is 9.59 %


def test_short_steps_of_a_first_order_method_do_not_pass_for_convergence(run):
    problem = db.Problem(maximize=stiffness)
    result = run(problem, inner=optax.sgd(1e-6), tolerance=0.2, max_evaluations=9)
    assert result.outcome == "max_evaluations"


def test_the_result_quotes_the_measure_of_its_own_design(run):
    """Steps that lead uphill leave the start as the best design."""
    result = run(db.Problem(maximize=stiffness), inner=optax.scale(0.05), max_evaluations=4)
    first, last = result.history[0].optimality, result.history[-1].optimality
    assert not result.design.any() and abs(last - first) > 0.01
    assert result.optimality == pytest.approx(first, abs=1e-6)
    assert f"{first:.1e}" in result.message


@pytest.mark.parametrize(("foreseen", "penalty"), [(1.0, 900), (0.3, 300), (0.01, 100)])
def test_the_penalty_rises_only_for_a_violation_that_the_step_foresaw(foreseen, penalty):
    violation, one = 0.01, np.ones(1)
    own = LagrangianState(None, one, 300.0, violation, 0.01, None)
    point, merit = Scaled(one, np.array([0, -violation]), one), Merit(0 * one, one, one, 300.0)
    multipliers = one + 300 * foreseen * violation
    assert _updated(own, point, merit, multipliers).penalty == pytest.approx(penalty)


def test_it_finds_an_optimum_that_is_known(run):
    """Of boxes with unit volume and a first edge of at least 1.2, this has the least surface."""
    problem = db.Problem(
        minimize=lambda biot, cell: jnp.sum(cell.lattice**2),
        constraints=[db.Constraint(lambda biot, cell: cell.lattice[0, 0], equal_to=1.2)],
    )
    result = run(problem, tolerance=1e-4)
    assert result.converged
    assert result.objective == pytest.approx(1.2**2 + 2 / 1.2, rel=2e-4)
    assert result.constraints[0].multiplier == pytest.approx(2 * 1.2 - 2 / 1.2**2, rel=1e-2)


def test_units_change_nothing(run, tiny_cross):
    cell = tiny_cross.moved(tiny_cross.points * 1e-6, tiny_cross.lattice * 1e-6)
    homogenize = db.Homogenizer(cell, db.isotropic(3e9, 0.3))
    options = {"max_evaluations": 9, "verify": False, "progress": False}
    small = db.optimize_cell(stiff_but_permeable(2e-17), homogenize, db.SplineBox(cell), **options)
    np.testing.assert_allclose(small.design, run(**options).design, atol=1e-4)


@pytest.mark.parametrize("budget", [5, 9])
def test_a_short_budget_ends_feasible_and_says_that_it_did_not_converge(run, budget):
    result = run(max_evaluations=budget)
    assert (result.outcome, result.converged, result.feasible) == ("max_evaluations", False, True)
    assert result.evaluations <= budget
    assert result.objective > 1.08 * result.initial_objective


@pytest.mark.slow
def test_impossible_bounds_end_by_name(run):
    too_stiff = db.Constraint(stiffness, at_least=1.5, name="stiffness")  # the solid has 1.346
    result = run(db.Problem(maximize=lambda b: flow(b).sum(), constraints=[too_stiff]))
    assert (result.outcome, result.feasible) == ("infeasible", False)
    assert result.evaluations < 60
    assert (
        f"stiffness is {stiffness(result.coefficients):.5g}, but must be at least 1.5"
        in result.message
    )
    assert stiffness(result.coefficients) > 1.2


def test_a_failed_trial_is_shortened(run, evaluated, monkeypatch):
    spy = CellEvaluator.__call__

    def failing(self, box, design, *rest):
        found = spy(self, box, design, *rest)
        if len(evaluated) == 1:
            raise db.SolverError("The Stokes cell problem did not converge.")
        return found

    monkeypatch.setattr(CellEvaluator, "__call__", failing)
    result = run(max_evaluations=12)
    assert np.isnan(result.history[1].objective)
    assert np.linalg.norm(evaluated[1]) < 0.5 * np.linalg.norm(evaluated[0])
    assert result.objective > 1.07 * result.initial_objective


def test_adam_works_inside_the_cones(run, evaluated, tiny_box):
    result = run(inner=optax.chain(optax.clip(1.0), optax.adam(0.004)), max_evaluations=45)
    assert result.feasible
    assert result.objective > 1.073 * result.initial_objective
    assert min(tiny_box.slack(design).min() for design in evaluated) >= -1e-15


def test_a_resumed_run_is_the_unbroken_one(run, tmp_path, monkeypatch):
    path, original, calls = tmp_path / "checkpoint.npz", CellEvaluator.__call__, iter(range(99))

    def interrupted(self, *arguments):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return original(self, *arguments)

    unbroken = run(max_evaluations=12)
    monkeypatch.setattr(CellEvaluator, "__call__", interrupted)
    assert run(max_evaluations=12, checkpoint=path).outcome == "interrupted"
    with pytest.raises(db.InputError, match="exists"):
        run(checkpoint=path)
    first_only = db.Problem(
        maximize=lambda b: b.stiffness[0, 0, 0, 0], constraints=stiff_but_permeable().constraints
    )
    for changed in (stiff_but_permeable(3e-5), first_only):
        with pytest.raises(db.InputError, match="another run"):
            run(changed, checkpoint=path, resume=True)
    resumed = run(max_evaluations=12, checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.design, unbroken.design)
    assert resumed.evaluations == unbroken.evaluations

    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(db.InputError, match="not a readable checkpoint"):
        run(checkpoint=path, resume=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"gradients": "hand"}, "formulas"),
        ({"inner": optax.adam}, "optax"),
        ({"start": np.random.default_rng(0).normal(size=384)}, "cones"),
        ({"resume": True}, "checkpoint"),
        ({"problem": db.Problem(maximize=flow)}, "one number"),
        ({"problem": db.Problem(maximize=lambda b: jnp.sqrt(-b.porosity))}, "not finite"),
    ],
)
def test_refusals(run, options, message):
    with pytest.raises(db.InputError, match=message):
        run(**options)


@pytest.mark.slow
def test_bounds_hold_on_the_finer_mesh(run):
    bound = db.Constraint(stiffness, at_least=1.0)
    with pytest.warns(db.DiffbiotWarning, match="finer mesh"):
        result = run(
            db.Problem(maximize=lambda b: flow(b)[0], constraints=[bound]),
            verify=True,
            max_evaluations=12,
        )
    assert stiffness(result.verified) == pytest.approx(1.0, abs=0.005)
    assert stiffness(result.coefficients) > 1.01  # this mesh is that much too stiff


@pytest.mark.slow
def test_the_formulas_lead_the_same_way(run):
    automatic, formulas = (run(max_evaluations=6, gradients=g) for g in ("automatic", "formulas"))
    np.testing.assert_allclose(formulas.design, automatic.design, atol=1e-6)


@pytest.mark.long
def test_four_segments_continue_from_two(tiny_homogenizer, tiny_cross, evaluated):
    box = db.SplineBox(tiny_cross, segments=4)
    options = {"max_evaluations": 40, "verify": False, "progress": False}
    result = db.optimize_cell(stiff_but_permeable(), tiny_homogenizer, box, **options)
    assert [len(evaluated[0]), len(evaluated[-1])] == [3 * 4**3 + 9, box.size]
    assert result.objective > 1.09 * result.initial_objective
    assert stiffness(tiny_homogenizer(box(result.design))) == pytest.approx(result.objective)


@pytest.mark.slow
def test_device_memory_stays_flat(run, monkeypatch):
    sizes, original = [], CellEvaluator.__call__

    def measured(self, *arguments):
        if len(sizes) in (5, 55):
            gc.collect()
        sizes.append(sum(array.nbytes for array in jax.live_arrays()))
        return original(self, *arguments)

    monkeypatch.setattr(CellEvaluator, "__call__", measured)
    run(inner=optax.adam(1e-3), max_evaluations=60)
    assert sizes[55] <= 1.01 * sizes[5]
