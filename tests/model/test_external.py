"""Simulators that make one data set a call."""

import collections
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import psutil
import pytest
from scipy import stats

import jaxabc
from tests.helpers import (
    assert_cdf,
    assert_identical,
    finish,
    grid_cdf,
    infer,
    noisy_target,
    pmc,
    rejection,
    start_python,
)

OPTIONS = {"num_particles": 200, "epsilon": [2, 1]}
EXACT = noisy_target(stats.norm(), 1.0, 1)


def model_of(function, **options):
    return jaxabc.Model(
        {"mu": dist.Normal()}, jaxabc.python_simulator(function, like=0.0, **options)
    )


def workers():
    alive = (p for p in psutil.Process().children(True) if p.status() != psutil.STATUS_ZOMBIE)
    return [p for p in alive if "popen_loky" in " ".join(p.cmdline())]


@pytest.fixture
def threads():
    with ThreadPoolExecutor(7) as executor:
        yield executor


@pytest.mark.slow
def test_neither_workers_nor_run_time_change_the_result(threads):
    calls = []

    def slow_above_zero(rng, theta):
        calls.append(theta)
        time.sleep(0.004 * (theta["mu"] > 0))
        return theta["mu"] + rng.normal()

    first = pmc(0, model_of(slow_above_zero, executor=threads), 1.0, **OPTIONS)
    needed = sum(200 / generation.acceptance_rate for generation in first.generations)
    assert needed <= len(calls) == first.num_simulations < 1.05 * needed
    assert_cdf(first, EXACT, first.particles["mu"])
    assert_identical(first, pmc(0, model_of(slow_above_zero), 1.0, **OPTIONS))
    assert not workers()


@pytest.mark.slow
def test_an_error_names_its_theta_and_finished_work_is_kept(threads, tmp_path):
    calls, broken = [], True

    def simulator(rng, theta):
        calls.append(theta)
        if broken and theta["mu"] > 2.3:
            raise FloatingPointError("stiff")
        return theta["mu"] + rng.normal()

    model, path = model_of(simulator, executor=threads), tmp_path / "run"
    with pytest.raises(FloatingPointError, match=r"theta = \{'mu': [23]\.") as caught:
        rejection(0, model, 1.0, num_simulations=1500, epsilon=1, checkpoint=path)
    before = [call["mu"] for call in calls].index(caught.value.theta["mu"])
    assert jaxabc.load(path).num_simulations > before - 12
    broken = False
    resumed = rejection(0, model, 1.0, num_simulations=1500, epsilon=1, checkpoint=path)
    assert_identical(resumed, rejection(0, model, 1.0, num_simulations=1500, epsilon=1))


@pytest.mark.slow
def test_a_pilot_that_fails_is_not_repeated(threads, tmp_path):
    calls = []

    def simulator(rng, theta):
        calls.append(theta)
        if len(calls) == 150:
            raise OSError("the licence server is down")
        return theta["mu"] + rng.normal()

    model, options = (
        model_of(simulator, executor=threads),
        {"num_particles": 200, "max_generations": 1},
    )
    with pytest.raises(OSError, match="licence"):
        pmc(0, model, 1.0, checkpoint=tmp_path / "run", **options)
    time.sleep(0.2)
    before = len(calls)
    resumed = pmc(0, model, 1.0, checkpoint=tmp_path / "run", **options)
    assert len(calls) - before < resumed.num_simulations - 100
    assert_identical(resumed, pmc(0, model, 1.0, **options))


@pytest.mark.slow
def test_deaths_timeouts_and_exceptions_can_be_rejected():
    def troubled(rng, theta):
        if theta["mu"] < -2.4:
            os._exit(1)
        if theta["mu"] > 2.4:
            time.sleep(600)
        if 0 < theta["mu"] < 0.5:
            raise ValueError("no solution")
        return theta["mu"] + rng.normal()

    model = model_of(troubled, timeout=1, on_error="reject")
    model = jaxabc.Model(model.prior, model.simulator, lambda x: jaxabc.distances.flatten(x) > -99)
    with pytest.warns(jaxabc.JaxabcWarning, match="NaN"):
        result = rejection(0, model, 1.0, num_simulations=600, epsilon=5)
    works = grid_cdf(lambda t: stats.norm.pdf(t) * (abs(t) < 2.4) * (abs(t - 0.25) > 0.25))
    assert_cdf(result, works, result.particles["mu"])
    assert abs(result.particles["mu"]).max() < 2.4 and result.num_invalid > 80
    for value, error, text in [(-3.0, RuntimeError, "died"), (3.0, TimeoutError, "over 1 s")]:
        narrow = jaxabc.Model(
            {"mu": dist.Normal(value, 0.01)}, model_of(troubled, timeout=1).simulator
        )
        with pytest.raises(error, match=f"(?s){text}.*theta = "):
            pmc(0, narrow, 1.0)
    assert not workers()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_process(tmp_path, number):
    code = f"""
import signal, subprocess, jaxabc, numpyro.distributions as dist
signal.signal(signal.SIGINT, signal.default_int_handler)
def simulator(rng, theta):
    open({str(tmp_path / "busy")!r}, "w").close()
    subprocess.run(["sleep", "600"])
jaxabc.pmc(0, jaxabc.Model(dist.Normal(), jaxabc.python_simulator(simulator, like=0.0)), 0.0)
"""
    process = start_python("-c", code)
    for _ in range(1200):
        time.sleep(0.1)
        if (tmp_path / "busy").exists():
            break
    time.sleep(1)
    family = psutil.Process(process.pid).children(True)
    assert any(child.name() == "sleep" for child in family)
    process.send_signal(number)
    errors = finish(process, -number, timeout=30)[1]
    assert ("KeyboardInterrupt" in errors) == (number == signal.SIGINT)
    assert all(p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(family, 10)[1])


class Mislaying(Executor):
    """Fails one call in ten, the first `times` that it is given."""

    def __init__(self, times):
        self.times, self.seen = times, collections.Counter()

    def submit(self, task, call):
        future, seed = Future(), tuple(call[0])
        self.seen[seed] += 1
        if seed[0] % 10 == 0 and self.seen[seed] <= self.times:
            future.set_exception(ValueError("mislaid"))
        else:
            future.set_result(task(call))
        return future


def test_a_call_that_the_executor_mislays_is_repeated_but_not_for_ever():
    executor = Mislaying(0)
    model = model_of(lambda rng, theta: theta["mu"] + rng.normal(), executor=executor)
    expected = rejection(0, model, 1.0, num_simulations=400, quantile=0.5)
    executor.__init__(2)
    assert_identical(rejection(0, model, 1.0, num_simulations=400, quantile=0.5), expected)
    assert max(executor.seen.values()) == 3
    executor.__init__(100)
    with pytest.raises(ValueError, match="mislaid") as caught:
        rejection(0, model, 1.0, num_simulations=400, quantile=0.5)
    assert "mu" in caught.value.theta


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.exhaustive
def test_a_dask_cluster_that_loses_a_worker(threads):
    from dask.distributed import Client, LocalCluster

    def simulator(rng, theta):
        time.sleep(0.01)
        return theta["mu"] + rng.normal()

    expected = pmc(0, model_of(simulator, executor=threads), 1.0, **OPTIONS)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = min(client.run(os.getpid).values()), []

        def kill_mid_run(generations):
            if not killed:
                killed.append(threading.Timer(0.5, os.kill, (victim, signal.SIGKILL)))
                killed[0].start()

        found = pmc(
            0,
            model_of(simulator, executor=client.get_executor()),
            1.0,
            stop=kill_mid_run,
            **OPTIONS,
        )
        assert victim not in client.run(os.getpid).values()
    assert_identical(found, expected)


@pytest.mark.slow
def test_infer_and_train(threads):
    model = model_of(lambda rng, theta: theta["mu"] + rng.normal(), executor=threads)
    estimator = jaxabc.train(0, model, max_simulations=3000, progress=False)
    for result in (infer(0, model, 1.0, max_simulations=2000), estimator(0, 1.0)):
        assert_cdf(result, stats.norm(0.5, 0.5**0.5).cdf, result.particles["mu"], slack=0.04)


def test_bad_arguments_and_outputs(threads):
    for options, message in [
        ({"on_error": "skip"}, "on_error"),
        ({"timeout": 0}, "timeout"),
        ({"executor": 4}, "executor"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model_of(print, **options)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        rejection(
            0,
            model_of(lambda *_: [1, 2], executor=threads, on_error="reject"),
            0.0,
            num_simulations=8,
        )


def test_calls_that_share_a_key_keep_their_own_theta(threads):
    wrapped = jaxabc.python_simulator(lambda rng, t: t + rng.normal(), like=0.0, executor=threads)
    thetas = np.arange(5, dtype="f")
    found = jax.vmap(wrapped, (None, 0))(jax.random.key(0), thetas)
    np.testing.assert_allclose(found, wrapped(jax.random.key(0), thetas[0]) + thetas, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("leaks", [False, True])
def test_a_worker_keeps_its_data_but_not_a_leak(tmp_path, monkeypatch, leaks):
    def simulator(rng, theta, held=[]):  # noqa: B006
        if not held:
            (tmp_path / str(os.getpid())).touch()
        if leaks or not held:
            held.append(np.ones(2**21 if leaks else 45_000_000))
        time.sleep(0.03)  # loky looks at a worker's size once a second
        return theta["mu"] + rng.normal()

    monkeypatch.setattr("jaxabc.model.workers.LEAK_BYTES", 2**28)
    monkeypatch.setattr("loky.cpu_count", lambda: 1)
    assert len(jaxabc.simulate(0, model_of(simulator), num_simulations=80).summaries) == 80
    assert (len(list(tmp_path.iterdir())) > 1) == leaks
