import dataclasses
import errno
import os

import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc import distances, kernels, schedules, summaries
from jaxabc.runtime.files import File
from tests.helpers import NORMAL, assert_identical, euclidean, mcmc, noisy, pmc, rejection


def test_a_finished_run_extends_as_if_it_had_been_planned_so(tmp_path):
    runs = [
        (pmc, {"epsilon": [2, 1]}, {"epsilon": [2, 1, 0.5]}),
        (pmc, {"max_generations": 2}, {"max_generations": 4}),
        (rejection, {"epsilon": 1, "num_simulations": 8192}, {"num_simulations": 16_384}),
        (mcmc, {"epsilon": 1, "num_steps": 1000}, {"num_steps": 2000}),
    ]
    for index, (sampler, first, then) in enumerate(runs):
        path = tmp_path / str(index)
        sampler(0, model := euclidean(NORMAL), 1.0, checkpoint=path, **first)
        longer = sampler(0, model, 1.0, checkpoint=path, **first | then)
        assert_identical(longer, sampler(0, model, 1.0, **first | then))


@pytest.mark.parametrize(
    "first", [{"min_epsilon": 0.5}, {"epsilon": schedules.Budgeted(), "max_simulations": 50_000}]
)
def test_a_smaller_floor_or_a_larger_budget_goes_on_from_the_last_generation(tmp_path, first):
    before = pmc(0, NORMAL, 1.0, checkpoint=tmp_path / "run", **first)
    then = {"min_epsilon": 0.1} if "min_epsilon" in first else first | {"max_simulations": 300_000}
    after = pmc(0, NORMAL, 1.0, checkpoint=tmp_path / "run", **then)
    assert after.epsilon < before.epsilon
    assert after.generations[len(before.generations) - 1].epsilon == before.epsilon


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distance", "options"),
    [
        (distances.Adaptive(), {"recycle": True, "kernel": kernels.Defensive()}),
        (summaries.Neural(num_pilot=1000, num_steps=50, refit=True), {}),
    ],
)
def test_plug_ins_resume_from_inside_a_generation(tmp_path, distance, options):
    model = dataclasses.replace(NORMAL, distance=distance)
    options = {"max_generations": 4, "batch_size": 256, **options}
    whole = pmc(0, model, 1.0, **options)
    with pytest.warns(jaxabc.JaxabcWarning, match="generation 4 had"):
        budget = whole.num_simulations - 1000
        pmc(0, model, 1.0, checkpoint=tmp_path / "run", max_simulations=budget, **options)
    assert_identical(pmc(0, model, 1.0, checkpoint=tmp_path / "run", **options), whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 1}, "key"),
        ({"observed": 1.1}, "observed"),
        ({"num_particles": 500}, "num_particles"),
        ({"epsilon": [3, 1]}, "epsilon"),
        ({"kernel": kernels.Componentwise(0.5)}, "kernel"),
        ({"model": dataclasses.replace(NORMAL, prior=dist.Normal(0, 2))}, "prior"),
        (
            {"model": dataclasses.replace(NORMAL, simulator=lambda k, t: 2 * noisy(k, t))},
            "simulator",
        ),
        ({"model": dataclasses.replace(NORMAL, distance=lambda s, t: (s - t)[0] ** 2)}, "distance"),
    ],
)
def test_another_run_is_refused_and_the_file_untouched(tmp_path, changes, message):
    path = tmp_path / "run"
    call = {"key": 0, "model": NORMAL, "observed": 1.0, "epsilon": [2, 1], "checkpoint": path}
    pmc(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run.*{message}"):
        pmc(**call | changes)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_never_overwritten(tmp_path):
    (tmp_path / "notes").write_text("precious")
    pmc(0, NORMAL, 1.0, epsilon=[2]).save(tmp_path / "result")
    for name in ("notes", "result", "."):
        with pytest.raises(ValueError, match="not a jaxabc file|saved result|folder"):
            pmc(0, NORMAL, 1.0, epsilon=[2], checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "precious"


def test_a_full_disk_harms_neither_the_checkpoint_nor_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "run"
    pmc(0, NORMAL, 1.0, epsilon=[2], checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(jaxabc.JaxabcWarning, match="No space left"):
        result = pmc(0, NORMAL, 1.0, epsilon=[2, 1, 0.5], checkpoint=path)
    assert_identical(result, pmc(0, NORMAL, 1.0, epsilon=[2, 1, 0.5]))
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["run"]


def test_data_are_compared_exactly(tmp_path, x64):
    model = jaxabc.Model(dist.Normal(2459000.0, 3.0), noisy)
    pmc(0, model, 2459000.5, epsilon=[3], checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="observed data differ"):
        pmc(0, model, 2459002.5, epsilon=[3], checkpoint=tmp_path / "run")


def test_an_edit_that_no_simulation_shows_is_refused_unless_vouched_for(tmp_path):
    call = {"epsilon": [2, 1], "checkpoint": tmp_path / "run"}
    before = pmc(0, NORMAL, 1.0, **call)
    edited = dataclasses.replace(NORMAL, simulator=lambda k, t: noisy(k, t) + 9.0 * (t > 7))
    with pytest.raises(ValueError, match="simulator has been edited.*same_model=True"):
        pmc(0, edited, 1.0, **call)
    assert_identical(pmc(0, edited, 1.0, same_model=True, **call), before)


def test_a_second_run_at_the_same_path_is_refused(tmp_path):
    call = {"epsilon": [2, 1], "checkpoint": tmp_path / "run"}
    with File(tmp_path / "run").locked(), pytest.raises(ValueError, match="another run is using"):
        pmc(0, NORMAL, 1.0, **call)
    pmc(0, NORMAL, 1.0, **call)
    assert os.listdir(tmp_path) == ["run"]
