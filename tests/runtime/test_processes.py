"""Real processes: killed, interrupted, with two devices, and two of them together."""

import functools
import signal
import socket
from pathlib import Path

import numpy as np
import pytest

import jaxabc
from jaxabc.storage import archive
from tests.helpers import assert_identical, finish, start_python

pytestmark = pytest.mark.slow
JOB = Path(__file__).with_name("job.py")


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    return functools.partial(start_python, JOB, **cache)


@pytest.fixture(scope="module")
def unbroken(start, tmp_path_factory):
    @functools.cache
    def run(sampler):
        out = tmp_path_factory.mktemp(sampler) / "out"
        finish(start(sampler, "", out))
        return jaxabc.load(out)

    return run


def assert_agree(a, b):
    for name in a.particles:
        np.testing.assert_allclose(a.particles[name], b.particles[name], atol=1e-3)
    np.testing.assert_allclose(a.weights, b.weights, rtol=1e-2)


@pytest.mark.parametrize("sampler", ["pmc", "rejection", "mcmc"])
def test_a_killed_run_resumes_bit_for_bit(start, unbroken, tmp_path, sampler):
    whole, path, out = unbroken(sampler), tmp_path / "checkpoint", tmp_path / "out"
    limit = 0.8 * whole.num_simulations
    finish(start(sampler, path, out, SIGNAL=f"SIGKILL {limit}"), -signal.SIGKILL)
    assert 0 < archive.read(path)["checkpoint"]["spent"] < whole.num_simulations
    finish(start(sampler, path, out))
    assert_identical(jaxabc.load(out), whole)


def test_ctrl_c_keeps_the_finished_generations_and_the_open_one(start, unbroken, tmp_path):
    whole, path, out = unbroken("pmc"), tmp_path / "checkpoint", tmp_path / "out"
    limit = whole.num_simulations - whole.generations[-1].num_simulations / 2
    assert "Ctrl-C" in finish(start("pmc", path, out, SIGNAL=f"SIGINT {limit}"))[1]
    stopped = jaxabc.load(out)
    assert stopped.stop_reason.startswith("interrupted") and stopped.num_simulations < limit + 512
    np.testing.assert_array_equal(stopped.weights, whole.generations[-2].weights)
    assert len(archive.read(path)["checkpoint"]["state"]["open"]["stream"]["rows"]["z"]) > 100
    finish(start("pmc", path, out))
    assert_identical(jaxabc.load(out), whole)


@pytest.mark.parametrize("sampler", ["pmc", "rejection", "mcmc"])
def test_two_devices_agree_with_one(start, unbroken, tmp_path, sampler):
    finish(start(sampler, "", tmp_path / "out", JAX_NUM_CPU_DEVICES="2"))
    assert_agree(jaxabc.load(tmp_path / "out"), unbroken(sampler))


@pytest.mark.exhaustive
def test_two_processes_survive_the_death_of_one(start, unbroken, tmp_path):
    def pair(**second):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        return [
            start("pmc", tmp_path / "checkpoint", tmp_path / f"out{rank}", port, rank, **extra)
            for rank, extra in enumerate([{}, second])
        ]

    whole = unbroken("pmc")
    leader, victim = pair(SIGNAL=f"SIGKILL {0.7 * whole.num_simulations}")
    try:
        finish(victim, -signal.SIGKILL)
    finally:
        leader.kill()  # as a scheduler ends the whole job
        leader.communicate()
    assert 0 < jaxabc.load(tmp_path / "checkpoint").num_simulations < whole.num_simulations
    processes = pair()
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    first, second = (jaxabc.load(tmp_path / f"out{rank}") for rank in (0, 1))
    assert_identical(first, second)
    assert_agree(first, whole)


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); import jaxabc, sys\n"
        "assert {k: jax.config.values[k] for k in before} == before\n"
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))\n"
        "assert not {'matplotlib', 'optax', 'arviz', 'pandas'} & set(sys.modules)"
    )
    assert finish(start_python("-c", script))[0] == "3\n"
