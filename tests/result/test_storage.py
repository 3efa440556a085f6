import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxabc
from jaxabc.storage import archive
from tests.helpers import (
    NORMAL,
    assert_cdf,
    assert_identical,
    noisy,
    noisy_target,
    pmc,
    rejection,
    tempered_mcmc,
)

# Written by format version 1. These files are never made again.
DATA = Path(__file__).parents[1] / "data"


def test_version_1_files_open_whole():
    result = jaxabc.load(DATA / "version1_result.abc")
    expected = json.loads((DATA / "version1_result.json").read_text())
    for label, row in result.summary().items():
        assert row == pytest.approx(expected[label], rel=1e-9)
    assert (
        list(result.particles) == ["mu", "n", "shares"] and result.particles["n"].dtype == np.int32
    )
    assert [g.epsilon for g in result.generations] == [3, 1] and result.summaries.shape == (50, 1)
    table = jaxabc.load(DATA / "version1_table.abc")
    assert len(rejection(0, NORMAL, 0.0, table=table, quantile=0.1).weights) == 10


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((DATA / "version1_checkpoint.abc").read_bytes())
    first = jaxabc.load(path).generations[0]
    result = pmc(0, NORMAL, 1.0, num_particles=200, epsilon=[2, 0.1], checkpoint=path)
    np.testing.assert_array_equal(result.generations[0].particles, first.particles)
    assert_cdf(result, noisy_target(stats.norm(), 1, 0.1))


def test_round_trips(tmp_path):
    odd = jaxabc.Model(
        {"$array": dist.Normal(), "../θ": dist.Bernoulli(0.5)}, lambda k, t: noisy(k, t["$array"])
    )
    chains = tempered_mcmc(0, NORMAL, 0.0, epsilon_mean=1, num_steps=1000)
    for result in (pmc(0, odd, 0.0, epsilon=[np.inf, 1]), chains, jaxabc.adjust(chains)):
        result.save(tmp_path / "result")
        back = jaxabc.load(tmp_path / "result")
        assert_identical(back, result)
        assert str(back) == str(result)
        jax.tree.map(
            np.testing.assert_array_equal,
            (back.info, back.epsilons),
            (result.info, result.epsilons),
        )


def test_damage_is_reported_or_harmless(tmp_path):
    original, path = DATA / "version1_result.abc", tmp_path / "damaged"
    whole, rng, refused = original.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=150):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :],
        ):
            path.write_bytes(content)
            try:
                assert_identical(jaxabc.load(path), jaxabc.load(original))
            except ValueError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > 200


def test_newer_files_and_pickles_are_refused(tmp_path):
    def write(version):
        with zipfile.ZipFile(tmp_path / "file", "w") as bundle:
            header = {
                "format": "jaxabc",
                "version": version,
                "content": {"result": {"$array": "0.npy"}},
            }
            bundle.writestr("header.json", json.dumps(header))
            with bundle.open("0.npy", "w") as member:
                np.save(member, np.array([{}]), allow_pickle=True)
        return tmp_path / "file"

    with pytest.raises(ValueError, match="upgrade jaxabc"):
        jaxabc.load(write(archive.VERSION + 1))
    with pytest.raises(ValueError, match="allow_pickle"):
        jaxabc.load(write(1))
