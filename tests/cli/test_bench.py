import json

import jax
import numpy as np
import pytest

import diffbiot as db
from diffbiot.bench import answers, machine, workloads
from diffbiot.run import cache

RECORD = {
    **dict.fromkeys(("diffbiot_version", "jax_version", "device"), "some"),
    **dict.fromkeys(("cores", "resolution", "elements", "elastic_unknowns", "design_variables"), 3),
    "seconds": {"first": 4.0, "values": 0.5, "jacobian": 0.6, "step": 0.125},
}


@pytest.mark.parametrize("miss", [1e-3, np.nan])
def test_a_wrong_answer_fails_the_command(cli, monkeypatch, miss):
    record = RECORD | {"differences": {"stiffness": 1e-6, "permeability": miss}}
    monkeypatch.setattr(machine, "measure", lambda _: record)
    done = cli("bench", code=1)
    assert done.out.count("WRONG") == 1 and "0.125" in done.out
    assert "wrong in: permeability." in done.err
    assert json.loads(cli("bench --json", code=1).out)["seconds"] == RECORD["seconds"]


def test_no_compiled_code_is_cached_while_it_is_timed(tmp_path):
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: jax.config.values[name] for name in names}
    try:
        with cache.disabled():
            for name, value in zip(names, (str(tmp_path), 0), strict=True):
                jax.config.update(name, value)
            jax.jit(lambda x: 3 * x)(1.0)
        assert not list(tmp_path.iterdir())
        jax.jit(lambda x: 5 * x)(1.0)
        assert list(tmp_path.iterdir())
    finally:
        with cache.disabled():
            for name, value in before.items():
                jax.config.update(name, value)


@pytest.mark.slow
def test_the_check_of_the_jacobian_finds_a_small_error_in_any_row():
    image = np.ones((3, 3, 3), dtype=int)
    image[1, 1, :] = image[1, :, 1] = image[:, 1, 1] = 0
    cell = db.cells.voxels(image, fluid=0, voxel_size=1 / 3)
    homogenize, box = db.Homogenizer(cell, db.isotropic(), order=1), db.SplineBox(cell, 2, 2)
    jacobian = workloads.jacobian(homogenize, box)()[1]
    assert answers.jacobian_difference(homogenize, box, jacobian) < answers.ALLOWED["jacobian"]
    for row in range(len(jacobian)):
        spoilt = jacobian * np.where(np.arange(len(jacobian)) == row, 1.05, 1)[:, None]
        assert answers.wrong({"jacobian": answers.jacobian_difference(homogenize, box, spoilt)})


@pytest.mark.long
def test_this_machine_agrees_with_ngsolve(cli):
    record = json.loads(cli("bench --json").out)
    assert record["correct"] and record["differences"].keys() == answers.ALLOWED.keys()
