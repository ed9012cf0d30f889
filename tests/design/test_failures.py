"""No failure after the first evaluation loses the design, and none passes in silence."""

from itertools import count

import daqp
import numpy as np
import optax
import pytest

import diffbiot as db
from diffbiot.design.evaluator import CellEvaluator
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.design.twoscale import evaluator, method
from diffbiot.run.pool import Workers

pytestmark = pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")

PROBLEM = db.Problem(
    maximize=lambda biot: biot.stiffness[0, 0, 0, 0],
    constraints=[db.Constraint(lambda biot: biot.porosity, at_least=0.25)],
)


def fail(monkeypatch, owner, name, when, error=db.SolverError):
    """Make a function raise at those of its calls, counted from 1, that `when` selects."""
    original, calls = getattr(owner, name), count(1)

    def failing(*arguments, **options):
        if when(next(calls)):
            raise error("It broke.")
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


def fail_programs(monkeypatch, when):
    """DAQP reports a failure by its flag. Each program is tried three times."""
    original, calls = daqp.solve, count(1)

    def failing(*arguments, **options):
        point, value, flag, info = original(*arguments, **options)
        return point, value, -1 if when(next(calls)) else flag, info

    monkeypatch.setattr(daqp, "solve", failing)


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture
def cell_run(pipes):
    def run(**options):
        options = {"max_evaluations": 12, "verify": False, "progress": False} | options
        return db.optimize_cell(PROBLEM, *pipes, **options)

    return run


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.3}], ids=["out of budget", "converged"])
@pytest.mark.parametrize("error", [db.SolverError, db.MeshError, MemoryError])
def test_a_cell_that_fails_on_the_finer_mesh_is_not_verified(cell_run, monkeypatch, options, error):
    fail(monkeypatch, FinerHomogenizer, "__call__", lambda _: True, error)
    with pytest.warns(db.DiffbiotWarning, match="could not be verified on a finer mesh. It broke"):
        result = cell_run(verify=True, **options)
    assert result.converged == bool(options)
    assert result.feasible and result.objective > result.initial_objective
    assert result.verified is result.verified_objective is result.constraints[0].verified is None


def test_one_failed_program_restarts_the_method(cell_run, monkeypatch):
    unbroken = cell_run()
    fail_programs(monkeypatch, lambda call: 7 <= call < 10)
    result = cell_run()
    assert said(result, "started afresh")
    assert result.objective == pytest.approx(unbroken.objective, rel=0.02)


@pytest.mark.parametrize("first", [1, 9])
def test_programs_that_keep_failing_leave_the_best_cell(cell_run, monkeypatch, first, tmp_path):
    fail_programs(monkeypatch, lambda call: call >= first)
    with pytest.warns(db.DiffbiotWarning, match="no step could be computed.*quadratic program"):
        result = cell_run()
    assert (result.outcome, result.feasible) == ("stalled", True)
    assert result.objective == max(e.objective for e in result.history if e.violation == 0)
    assert (result.evaluations > 1) == (first > 1)
    db.save_result(result, tmp_path)
    assert db.load_result(tmp_path).warnings == result.warnings


def test_an_inner_step_that_is_not_finite_ends_the_run(cell_run):
    result = cell_run(inner=optax.scale(np.nan))
    assert result.outcome == "stalled" and said(result, "step that is not finite")


def test_trials_that_keep_failing_leave_the_best_cell(cell_run, monkeypatch):
    fail(monkeypatch, CellEvaluator, "__call__", lambda call: call > 2)
    result = cell_run(max_evaluations=50)
    assert result.outcome == "stalled" and said(result, "could not be evaluated. It broke")
    assert result.objective == max(e.objective for e in result.history if e.violation == 0)


@pytest.fixture
def part_run(pipes, plate):
    def run(**options):
        short = {"subdomains": (2, 1, 1), "max_evaluations": 4, "verify": False, "progress": False}
        return db.optimize_part(plate, *pipes, outlet="outlet", **short | options)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("error", [db.SolverError, db.InputError])
def test_a_failed_solve_of_the_part_is_a_rejected_step(part_run, monkeypatch, error):
    fail(monkeypatch, evaluator, "sensitivities", lambda call: call == 4, error)
    result = part_run()
    (failed,) = [row for row in result.history if np.isnan(row.compliance)]
    assert not failed.accepted
    assert result.feasible and result.compliance < result.stages[0].compliance


@pytest.mark.slow
def test_a_part_that_keeps_failing_ends_with_its_last_design(part_run, monkeypatch, tmp_path):
    fail(monkeypatch, evaluator, "sensitivities", lambda call: call > 4)
    result = part_run(max_evaluations=30)
    assert (result.outcome, result.stages[-1].name, result.structure) == (
        "stalled",
        "uniform",
        None,
    )
    assert result.compliance == [row for row in result.history if row.accepted][-1].compliance
    assert said(result, "ended early") and said(result, "It broke")
    db.save_result(result, tmp_path)
    assert db.load_result(tmp_path).stages == result.stages


@pytest.mark.slow
def test_a_part_that_fails_on_the_finer_mesh_is_not_verified(part_run, monkeypatch):
    fail(monkeypatch, FinerHomogenizer, "__call__", lambda _: True)
    result = part_run(verify=True)
    assert not any(stage.verified for stage in result.stages)
    assert result.feasible and said(result, "graded design could not be verified")
    assert "not checked on a finer mesh" in str(result)


@pytest.mark.slow
def test_a_subdomain_without_a_step_is_reported(part_run, monkeypatch):
    """The single cell's programs succeed. After those, every second subdomain's fails."""
    original = evaluator.CellWorkers.map

    def with_one_failing(workers, name, jobs):
        jobs = list(jobs)
        with monkeypatch.context() as patch:
            fail(patch, method, "trust_step", lambda call: call == 2)
            return original(workers, name, jobs)

    monkeypatch.setattr(evaluator.CellWorkers, "map", with_one_failing)
    result = part_run(max_evaluations=30, tolerance=0.01)
    assert [stage.outcome for stage in result.stages[1:]] == ["converged", "stalled", "stalled"]
    assert result.feasible and said(result, "A subdomain missed a step")


@pytest.mark.slow
def test_a_part_whose_programs_keep_failing_stalls(part_run, monkeypatch):
    fail_programs(monkeypatch, lambda call: call > 6)
    result = part_run()
    assert result.outcome == "stalled" and said(result, "no step could be computed")


@pytest.mark.slow
def test_lost_workers_interrupt_a_run_that_can_be_resumed(part_run, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        fail(patch, Workers, "map", lambda call: call > 12, db.InputError)
        result = part_run(checkpoint=tmp_path / "run.npz")
        assert result.outcome == "interrupted" and said(result, "It broke")
        with pytest.raises(db.InputError, match="It broke"):
            part_run()
    resumed = part_run(checkpoint=tmp_path / "run.npz", resume=True)
    assert resumed.compliance == pytest.approx(part_run().compliance, rel=1e-5)
