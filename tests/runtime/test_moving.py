"""Runs that resume on another machine, and files on awkward file systems."""

import dataclasses
import errno
import os
import stat

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc.engine.problem import Problem
from jaxabc.runtime.clock import Clock
from jaxabc.storage import archive
from tests.helpers import FLAT, NORMAL, assert_identical, mcmc, noisy, pmc, rejection


def edit(path, change):
    content = archive.read(path)
    change(content["checkpoint"])
    archive.write(path, content)


def test_a_run_stopped_in_its_pilot_knows_its_simulator(tmp_path):
    options = {
        "epsilon": jaxabc.schedules.PilotRatios(num_pilot=1024),
        "checkpoint": tmp_path / "run",
    }
    with pytest.raises(jaxabc.SamplingError):
        pmc(0, NORMAL, 1.0, max_simulations=1024, **options)
    with pytest.raises(ValueError, match="simulator"):
        pmc(0, dataclasses.replace(NORMAL, simulator=lambda k, t: 2 * noisy(k, t)), 1.0, **options)


@pytest.mark.parametrize(
    ("sampler", "options"), [(pmc, {"epsilon": [50, 10, 2, 1]}), (mcmc, {"epsilon": 1.0})]
)
def test_a_change_near_the_posterior_alone_is_noticed(tmp_path, sampler, options):
    wide = jaxabc.Model(dist.Uniform(-1e3, 1e3), noisy)
    sampler(0, wide, 0.0, checkpoint=tmp_path / "run", **options)
    changed = jaxabc.Model(wide.prior, lambda k, t: noisy(k, t) + (abs(t) < 2))
    with pytest.raises(ValueError, match="simulator"):
        sampler(0, changed, 0.0, checkpoint=tmp_path / "run", **options)


@pytest.mark.slow
def test_a_summary_near_zero_may_round_differently(tmp_path):
    def model(summary):
        return jaxabc.Model(NORMAL.prior, lambda k, t: noisy(k, jnp.full(50, t)), summary)

    data = np.random.default_rng(0).normal(size=50)
    options = {"observed": data - data.mean(), "checkpoint": tmp_path / "run"}
    first = pmc(0, model(jnp.mean), epsilon=[1], **options)
    edit(tmp_path / "run", lambda run: run.update(tracer="another version of JAX"))
    later = pmc(0, model(lambda x: (x[::-1] / 50).cumsum()[-1]), epsilon=[1, 0.5], **options)
    assert not np.allclose(first.observed_summary, later.observed_summary, rtol=0.01, atol=0)
    assert len(later.generations) == 2


def ricker(nudge):
    def simulator(key, r):
        return jax.lax.fori_loop(
            0, 200, lambda _, n: n * jnp.exp(r - n), noisy(key, 9.0) / 9 + nudge
        )

    return jaxabc.Model(dist.Uniform(3.3, 3.5), simulator)


@pytest.mark.slow
def test_a_chaotic_model_resumes_by_its_program_or_by_the_users_word(tmp_path):
    path = tmp_path / "run"
    pmc(0, ricker(0.0), 3.0, epsilon=[3], checkpoint=path)

    def other_instructions(run):
        for probe in run["fingerprint"]["probes"]:
            probe["summaries"] = probe["summaries"][::-1]

    edit(path, other_instructions)
    assert pmc(0, ricker(0.0), 3.0, epsilon=[3, 2], checkpoint=path).epsilon == 2
    with pytest.raises(ValueError, match="same_model=True"):
        pmc(0, ricker(1e-7), 3.0, epsilon=[3, 2, 1], checkpoint=path)
    assert (
        pmc(0, ricker(1e-7), 3.0, epsilon=[3, 2, 1], checkpoint=path, same_model=True).epsilon == 1
    )


def test_a_last_batch_is_cut_to_the_total(tmp_path):
    options = {"num_simulations": 1001, "quantile": 0.1, "checkpoint": tmp_path / "run"}
    first = rejection(0, NORMAL, 1.0, batch_size=400, **options)
    assert first.num_simulations == 1001 and first._trail.ids[:, 3].max() < 1001
    assert_identical(rejection(0, NORMAL, 1.0, **options), first)


def test_a_numpy_simulator_that_draws_twice(tmp_path):
    def twice(rng, theta):
        return theta + rng.normal(size=len(theta)) + rng.normal(size=len(theta))

    model = jaxabc.Model(NORMAL.prior, jaxabc.numpy_simulator(twice, like=0.0))
    options = {"num_simulations": 1000, "batch_size": 4096, "checkpoint": tmp_path / "run"}
    assert_identical(rejection(0, model, 1.0, **options), rejection(0, model, 1.0, **options))


def test_a_resumed_run_sizes_its_own_batches(tmp_path, monkeypatch):
    pmc(0, FLAT, 0.0, epsilon=[5], batch_size=2**16, checkpoint=tmp_path / "run")
    result = pmc(
        0, FLAT, 0.0, epsilon=[5, 3], max_simulations=2**16 + 9000, checkpoint=tmp_path / "run"
    )
    assert result.epsilon == 3


def failing(code):
    def call(*arguments):
        raise OSError(code, os.strerror(code))

    return call


def test_saving_needs_no_fsync_and_keeps_a_file_private(tmp_path, monkeypatch):
    result, path = pmc(0, NORMAL, 1.0, epsilon=[2]), tmp_path / "result"
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    result.save(path)
    assert_identical(jaxabc.load(path), result)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_last_replace_is_retried_or_truthfully_reported(tmp_path, monkeypatch):
    replace, calls = os.replace, []

    def every_other(*paths):
        calls.append(paths)
        (failing(errno.EACCES) if len(calls) % 2 else replace)(*paths)

    monkeypatch.setattr(os, "replace", every_other)
    result = pmc(0, NORMAL, 1.0, epsilon=[2, 1], checkpoint=tmp_path / "run")
    assert jaxabc.load(tmp_path / "run").stop_reason == result.stop_reason
    monkeypatch.setattr(os, "replace", failing(errno.EACCES))
    with pytest.warns(jaxabc.JaxabcWarning) as caught:
        pmc(0, NORMAL, 1.0, epsilon=[2, 1, 0.5], checkpoint=tmp_path / "run")
    assert "lacks the end" in str(caught[-1].message) and "retry" not in str(caught[-1].message)


def test_the_time_limit_binds_loops_on_the_host(monkeypatch):
    learned = jaxabc.summaries.Neural(num_pilot=500, num_steps=10**7)

    def fit_when_time_is_up(*arguments, fit=Problem.fit_distance):
        monkeypatch.setattr(Clock, "left", -1)
        fit(*arguments)
        pytest.fail("training ran on")

    monkeypatch.setattr(Problem, "fit_distance", fit_when_time_is_up)
    with pytest.raises(jaxabc.SamplingError, match="max_seconds"):
        pmc(0, dataclasses.replace(NORMAL, distance=learned), 1.0, max_seconds=1000)
