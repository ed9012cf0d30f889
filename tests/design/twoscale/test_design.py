"""Whole runs, on a small plate."""

import os
import signal
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from grids import grid

import diffbiot as db
from diffbiot.design.twoscale.method import _PENALTY
from diffbiot.design.twoscale.optimize_part import PartSearch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")]

SAMPLES = Path(__file__).parents[2] / "io" / "samples"
SHORT = {"outlet": "outlet", "subdomains": (2, 1, 1), "max_evaluations": 4, "verify": False}


@pytest.fixture(scope="module")
def design(plate, tiny_homogenizer, tiny_box):
    def optimize(box=tiny_box, **options):
        return db.optimize_part(plate, tiny_homogenizer, box, progress=False, **SHORT | options)

    return optimize


@pytest.fixture(scope="module")
def serial(design):
    return design()


def assert_same(result, expected):
    """To within what the solvers' tolerance, 1e-6 in the gradients, leaves after a few steps."""
    np.testing.assert_allclose(result.designs, expected.designs, atol=1e-5)
    rows = [[*run.stages, *run.history] for run in (result, expected)]
    for ours, theirs in zip(*rows, strict=True):
        for name in set(ours._fields) - {"seconds"}:
            # The multiplier moves by the penalty times the flux's miss, and so does its error.
            own, allowed = getattr(theirs, name), 1e-5 * (_PENALTY if name == "multiplier" else 1)
            assert getattr(ours, name) == (
                pytest.approx(own, allowed) if type(own) is float else own
            )


def test_a_short_run_meets_the_flux_and_says_that_it_is_short(serial):
    assert [stage.name for stage in serial.stages] == ["initial", "uniform", "piecewise", "graded"]
    for stage in serial.stages[1:]:
        assert stage.flux == pytest.approx(serial.stages[0].flux, rel=0.002)
    assert serial.outcome == "max_evaluations"
    assert sum("ran out of evaluations" in warning for warning in serial.warnings) == 3
    assert "gain from grading is not known" in str(serial)


@pytest.mark.long
def test_a_third_drain_can_be_turned_round_and_a_misfit_is_pointed_out(
    plate, tiny_homogenizer, tiny_box
):
    patches = plate.patches | {"tap": db.Patch(y=0, x=(1, 2), pressure=0.83)}
    part = db.Part.box((4, 2, 1), (4, 2, 1), patches=patches, cell_size=0.9)
    first = float(part.steady(tiny_homogenizer(tiny_box.cell)).flux["tap"])
    options = SHORT | {"outlet": "tap", "flux": -first, "max_evaluations": 8}
    result = db.optimize_part(part, tiny_homogenizer, tiny_box, **options)
    assert float(part.steady(result.coefficients).flux["tap"]) == pytest.approx(-first, rel=0.002)
    assert "measures 3.6 × 1.8 × 0.9, not 4 × 2 × 1" in result.warnings[-1]


def test_closed_pores_are_refused(plate):
    cell = db.make_cell(*grid(np.pad([[[2]]], 1, constant_values=1)), fluid=[2])
    homogenize = db.Homogenizer(cell, db.isotropic(1.0, 0.3), order=1)
    with pytest.raises(db.InputError, match="pores do not connect"):
        db.optimize_part(plate, homogenize, db.SplineBox(cell), **SHORT)


def test_a_part_that_swells_against_its_load_is_pointed_out(plate, tiny_homogenizer, tiny_box):
    patches = plate.patches | {"load": db.Patch(x=4, traction=(-0.01, 0, 0))}
    part = db.Part.box((4, 2, 1), (4, 2, 1), patches=patches)
    with pytest.warns(db.DiffbiotWarning, match="compliance is negative"):
        db.optimize_part(part, tiny_homogenizer, tiny_box, **SHORT | {"max_evaluations": 1})


@pytest.mark.parametrize("evaluations", [3, 9])
def test_an_interrupted_run_resumes_to_the_same_result(
    design, serial, evaluations, tmp_path, monkeypatch
):
    def interrupt(search, bar, state):
        if len(state.history) > evaluations:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PartSearch, "show", interrupt)
        cut_short = design(checkpoint=tmp_path / "run.npz")
    assert cut_short.outcome == "interrupted"
    assert cut_short.compliance < cut_short.stages[0].compliance
    with pytest.raises(db.InputError, match="the target flux changed"):
        design(checkpoint=tmp_path / "run.npz", resume=True, flux=2 * serial.flux)
    assert_same(design(checkpoint=tmp_path / "run.npz", resume=True), serial)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(design, serial, tmp_path, version):
    path = tmp_path / "run.npz"
    path.write_bytes((SAMPLES / f"twoscale_checkpoint_version_{version}.npz").read_bytes())
    stored = np.load(path)["state/history"]
    result = design(checkpoint=path, resume=True)
    seconds = stored[:, 5] if version == 1 else stored["seconds"]
    assert [row.seconds for row in result.history[: len(stored)]] == seconds.tolist()
    assert result.feasible and len(result.history) > len(stored)
    assert result.compliance == pytest.approx(serial.compliance, rel=0.01)


def test_dask_gives_the_serial_result_though_a_worker_is_killed(
    design, serial, tmp_path, monkeypatch
):
    monkeypatch.setattr("diffbiot.design.driver._SECONDS_BETWEEN_SAVES", 0)
    distributed = pytest.importorskip("distributed")
    from diffbiot.run.local import local_cluster

    path, killed = tmp_path / "run.npz", []
    with local_cluster(2) as address, distributed.Client(address, set_as_default=False) as client:

        def kill_in_the_second_stage(victim):
            while not (path.exists() and np.load(path)["state/stage"] == 1):
                time.sleep(0.05)
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

        victim = min(client.run(os.getpid).values())
        threading.Thread(target=kill_in_the_second_stage, args=(victim,), daemon=True).start()
        assert_same(design(scheduler=client, checkpoint=path), serial)
    assert killed


def test_the_multiplier_is_the_price_of_flux(design, serial):
    fluxes = serial.target_flux * np.array([0.9, 1.1])
    options = {"subdomains": (1, 1, 1), "max_evaluations": 40}
    low, high = (design(flux=flux, **options).stages[1] for flux in fluxes)
    assert low.outcome == high.outcome == "converged"
    price = (high.compliance - low.compliance) / (high.flux - low.flux)
    assert price == pytest.approx(-(low.multiplier + high.multiplier) / 2, rel=0.1)


def test_free_cells_keep_their_volume_and_give_the_figures(design, plate, tiny_homogenizer):
    result = design(join=False, max_evaluations=6)
    assert result.structure is None and result.stages[-1].name == "piecewise"
    assert result.feasible and result.compliance < result.uniform_compliance
    for cell in result.cells:
        assert float(cell.volume) == pytest.approx(1, rel=1e-12)
        assert np.abs(cell.lattice - np.eye(3)).max() > 0.01
    each = [tiny_homogenizer(result.cells[subdomain]) for subdomain in result.subdomains]
    state = plate.steady(jax.tree.map(lambda *arrays: np.stack(arrays), *each))
    found = [state.compliance, state.flux["outlet"]]
    np.testing.assert_allclose(found, [result.compliance, result.flux], rtol=1e-8)
    assert len(db.plot.structure(result).axes) == 2


@pytest.mark.long
def test_a_flux_out_of_reach_is_reported(design, serial):
    result = design(flux=1e4 * serial.flux, subdomains=(1, 1, 1), max_evaluations=40)
    assert result.outcome == "infeasible" and not result.feasible
    assert result.uniform_compliance is None
    assert "misses the flux" in result.warnings[0]
    short = design(flux=1e4 * serial.flux, subdomains=(1, 1, 1), max_evaluations=1)
    assert short.outcome == "max_evaluations" and short.uniform_compliance is None
    assert not short.feasible and "Allow more evaluations" in short.warnings[0]
    with pytest.raises(db.InputError, match="check the sign"):
        design(flux=-serial.flux)
