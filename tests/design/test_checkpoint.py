import shutil
from functools import cache
from pathlib import Path

import numpy as np
import optax
import pytest
from grids import grid

import diffbiot as db
from diffbiot.design.evaluator import CellEvaluator
from diffbiot.homogenize.homogenizer import without_pressure

SAMPLES = Path(__file__).parents[1] / "io" / "samples"


@cache
def parts():
    image = np.ones((3, 3, 3), dtype=int)
    image[1, 1, 1] = 0
    cell = db.make_cell(*grid(image))
    problem = db.Problem(
        maximize=lambda biot: biot.stiffness[0, 0, 0, 0],
        constraints=[db.Constraint(lambda biot: biot.porosity, at_least=0.035)],
    )
    return problem, db.Homogenizer(cell, db.isotropic(), order=1), db.SplineBox(cell, 1, 2)


def run(**options):
    return db.optimize_cell(*parts(), verify=False, progress=False, **options)


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint_version_1.npz", tmp_path)
    resumed = run(checkpoint=path, resume=True)
    with np.load(SAMPLES / "checkpoint_version_1.npz") as stored:
        np.testing.assert_array_equal(resumed.history[:4], stored["state/history"])
    assert resumed.converged
    assert resumed.objective == pytest.approx(run().objective, rel=1e-4)


def test_a_checkpoint_of_version_2_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint_version_2.npz", tmp_path)
    with np.load(path) as stored:
        seconds = stored["state/history"]["seconds"].tolist()
    resumed = run(checkpoint=path, resume=True)
    assert [row.seconds for row in resumed.history[:4]] == seconds
    assert resumed.converged
    assert resumed.objective == pytest.approx(run().objective, rel=1e-4)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_gel_resumes_with_the_elements_that_it_began_with(tmp_path):
    problem, _, box = parts()
    gel = db.Homogenizer(box.cell, db.isotropic(1.0, 0.49))

    def go(path, **options):
        options |= {"verify": False, "progress": False, "checkpoint": path, "resume": True}
        return db.optimize_cell(problem, gel, box, **options)

    path = shutil.copy(SAMPLES / "gel_checkpoint_version_2.npz", tmp_path)
    with np.load(path) as stored:
        seconds = stored["state/history"]["seconds"].tolist()
    with pytest.warns(db.DiffbiotWarning, match="elements that it began with"):
        old = go(path)
    assert [row.seconds for row in old.history[:4]] == seconds
    locked = without_pressure(gel, box.cell)
    unbroken = db.optimize_cell(problem, locked, box, verify=False, progress=False)
    assert old.objective == pytest.approx(unbroken.objective, rel=1e-3)

    first = go(tmp_path / "new.npz", max_evaluations=3)
    new = go(tmp_path / "new.npz")
    assert new.feasible and new.history[0] == first.history[0]
    assert new.initial_objective < 0.99 * old.initial_objective


def test_a_checkpoint_of_version_1_keeps_its_inner_method(tmp_path):
    path = shutil.copy(SAMPLES / "adam_checkpoint_version_1.npz", tmp_path)
    with pytest.raises(db.InputError, match="inner method changed"):
        run(checkpoint=path, resume=True)
    options = {"inner": optax.adam(0.004), "max_evaluations": 12}
    resumed = run(checkpoint=path, resume=True, **options)
    np.testing.assert_allclose(resumed.design, run(**options).design, atol=1e-4)


@pytest.mark.parametrize(
    "inner",
    [
        pytest.param(optax.lbfgs(0.01, linesearch=None), id="lbfgs", marks=pytest.mark.slow),
        pytest.param(optax.noisy_sgd(0.01, eta=1e-4, key=0), id="noisy_sgd"),
        pytest.param(optax.sgd(optax.linear_schedule(0.02, 0.01, 5), momentum=0.5), id="schedule"),
        pytest.param(optax.inject_hyperparams(optax.adamw)(0.004), id="inject_hyperparams"),
        pytest.param(optax.adam(0.004, mu_dtype="bfloat16"), id="bfloat16", marks=pytest.mark.slow),
        pytest.param(optax.polyak_sgd(0.01, f_min=-1e6), id="polyak", marks=pytest.mark.slow),
        pytest.param(optax.adafactor(0.01), id="adafactor", marks=pytest.mark.slow),
        pytest.param(optax.rprop(0.002), id="rprop", marks=pytest.mark.slow),
        pytest.param(
            optax.apply_if_finite(optax.lion(0.002), 2), id="lion", marks=pytest.mark.slow
        ),
    ],
)
def test_an_optax_method_resumes_where_it_was(inner, tmp_path):
    options = {"inner": inner, "checkpoint": tmp_path / "run.npz", "resume": True}
    run(max_evaluations=6, **options)
    resumed, unbroken = run(max_evaluations=10, **options), run(max_evaluations=10, inner=inner)
    assert [row[:-1] for row in resumed.history] == [row[:-1] for row in unbroken.history]
    assert not resumed.warnings and resumed.evaluations >= 7


@pytest.mark.parametrize(
    "inner",
    [optax.lbfgs(), optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))],
    ids=["zoom", "backtracking"],
)
def test_a_line_search_is_refused_before_any_solve(inner, monkeypatch):
    monkeypatch.setattr(CellEvaluator, "first", pytest.fail)
    with pytest.raises(db.InputError, match=r"line search.*linesearch=None"):
        run(inner=inner)


def test_a_later_version_is_refused(tmp_path):
    np.savez(path := tmp_path / "checkpoint.npz", format_version=3)
    with pytest.raises(db.InputError, match=r"version 3.*Upgrade"):
        run(checkpoint=path, resume=True)
