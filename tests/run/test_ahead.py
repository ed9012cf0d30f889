import threading

import jax
import pytest

from diffbiot.run.ahead import meanwhile


def test_jobs_run_beside_the_block_and_a_failure_stops_none():
    done = threading.Event()
    with meanwhile([lambda: 1 / 0, done.set]):
        assert done.wait(60)


def test_the_block_can_take_over_and_each_job_runs_once():
    begun, release, ran = threading.Event(), threading.Event(), []
    jobs = [lambda: begun.set() or release.wait(60), lambda: ran.append(threading.get_ident())]
    with meanwhile([*jobs, release.set]) as take_over:
        assert begun.wait(60)
        take_over()
    assert ran == [threading.get_ident()]


def test_no_job_runs_without_the_callers_settings():
    seen, begun = [], threading.Event()
    jobs = [lambda: seen.append(jax.config.values["jax_default_device"]), begun.set]
    with jax.default_device(device := jax.devices()[0]), meanwhile(jobs) as take_over:
        begun.wait(0.2)
        take_over()
    assert seen == [device]


def test_an_interruption_ends_the_thread_and_drops_the_jobs_that_wait():
    begun, ran, threads = threading.Event(), [], set(threading.enumerate())

    def slow():
        begun.set()
        threading.Event().wait(0.5)
        ran.append("in hand")

    with pytest.raises(KeyboardInterrupt), meanwhile([slow, lambda: ran.append("waiting")]):
        assert begun.wait(60)
        raise KeyboardInterrupt
    assert ran == ["in hand"] and set(threading.enumerate()) <= threads
