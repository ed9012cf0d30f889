import threading
import warnings

import jax
import numpy as np
import pytest

import diffbiot as db
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.errors import silenced, warn
from diffbiot.homogenize.limits import estimated_bytes
from diffbiot.run.ahead import meanwhile
from diffbiot.run.memory import OVERRIDE


@pytest.mark.slow
def test_preparing_a_shape_changes_no_answer(pipes):
    homogenize, box = pipes
    shapes = [box(np.zeros(box.size)), box(0.01 * np.random.default_rng(0).normal(size=box.size))]
    plain, prepared = (FinerHomogenizer(homogenize, shapes[0]) for _ in range(2))
    for job in prepared.preparation(shapes[0]):
        with meanwhile([job]):
            homogenize(shapes[1])
    assert prepared(shapes[0]) is prepared(shapes[0])
    for shape in shapes:
        jax.tree.map(np.testing.assert_array_equal, prepared(shape), plain(shape))


def test_nothing_is_prepared_if_both_meshes_do_not_fit_at_once(pipes, monkeypatch):
    homogenize, box = pipes
    cell = box(np.zeros(box.size))
    assert FinerHomogenizer(homogenize, cell).preparation(cell)
    monkeypatch.setenv(OVERRIDE, str(1.01e-9 * estimated_bytes(homogenize._topology, 1, 1)))
    assert not FinerHomogenizer(homogenize, cell).preparation(cell)


def test_a_silent_set_up_in_another_thread_hides_no_warning():
    inside, heard = threading.Event(), threading.Event()

    def set_up():
        with silenced():
            warn("Said already.")
            inside.set()
            heard.wait(60)

    with warnings.catch_warnings(record=True) as caught, meanwhile([set_up]):
        warnings.simplefilter("always", db.DiffbiotWarning)
        assert inside.wait(60)
        warn("News.")
        heard.set()
    assert [str(warning.message) for warning in caught] == ["News."]
