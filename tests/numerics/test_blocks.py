"""Work in the background, whatever the number of this machine's cores."""

import threading

import jax.numpy as jnp
import pytest

from jaxabc.numerics import blocks
from jaxabc.numerics.blocks import heartbeat, in_background, polling

PATIENCE = 30  # seconds, which only a failure waits for


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(blocks, "_num_threads", lambda: 2)


def test_it_runs_beside_the_caller_in_its_precision_and_reports_while_awaited(x64):
    reported, seen = threading.Event(), []

    def work(report):
        report(0.5)
        return reported.wait(PATIENCE), jnp.result_type(float)

    def show(done):
        seen.append((done, threading.current_thread()))
        if done:
            reported.set()

    with in_background(work, show) as result:
        assert not seen
        assert result() == (True, jnp.float64)
    assert seen[-1] == (0.5, threading.current_thread())


def test_an_interrupt_of_the_wait_ends_the_work():
    finished = []

    def work(report):
        for _ in range(100 * PATIENCE):
            heartbeat()
            threading.Event().wait(0.01)
        finished.append(True)

    def interrupt():
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), polling(interrupt), in_background(work, id) as result:
        result()
    assert not finished and set(threading.enumerate()) <= before


@pytest.mark.parametrize("wanted", [True, False])
def test_its_error_reaches_the_caller(wanted):
    with pytest.raises(ZeroDivisionError), in_background(lambda _: 1 / 0, id, wanted) as result:
        result()
