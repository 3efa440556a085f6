import json
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxabc import popgen
from jaxabc.popgen.files import Malformed
from jaxabc.popgen.header import parse_header
from jaxabc.popgen.laws import diyabc_law
from jaxabc.popgen.panel import every_statistic
from tests.helpers import KS, shared
from tests.popgen import reference
from tests.popgen.example import HEADER, write_project


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER.replace("\n", "\r\n"), "cp1252"),
        (HEADER.lower().replace("\n", "\r"), "utf-8-sig"),
        (HEADER.upper(), "utf-16"),
    ],
    ids=["windows", "lower", "upper"],
)
def test_a_header_however_it_is_saved(text, encoding, tmp_path):
    project = popgen.read_project(write_project(tmp_path, text, encoding))
    assert project.statistics[3:] == ("HET_1_2", "FST_1_1.2", "LIK_1_1.2", "LIK_1_2.1")
    assert project.weights == {"scenario 1": 0.75, "scenario 2": 0.25}
    first, second = project.models.values()
    assert [name.lower() for name in first.prior] == ["n", "t", "mumic_1", "pmic_1", "snimic_1"]
    assert first.constraint is None and second.constraint and first.summary == second.summary


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("µ2 <A> [M]", "µ2 <A> [S]", "line 26: sequence loci"),
        ("µ2 <A>", "µ2 <X>", "line 26: X-linked"),
        ("µ2 <A> [M] G1 2 40", "5000 <A> G1 from 1", "line 26: SNP"),
        ("t merge 1 2\nscenario", "t varNe 1 9\nscenario", "line 5: .*never coalesces"),
        ("t-d VarNe", "__import__('os').getpid() VarNe", "line 14: .*sum or difference"),
        ("t-d VarNe 2", "t-d migrate 2", "line 14: .*no supported event"),
        ("t-d Var", "t-e Var", "line 10: .*no prior"),
        ("UN[8,20", "UN[28,20", "line 20: .*bounds"),
        ("t>d", "t>>d", "line 21: .*condition"),
        ("FST 1&2", "FST 1&3", "line 42: .*samples"),
        ("FST 1&2", "PID 1", "line 42: .*supported statistic"),
        ("=cmd <A> [M] G1 2 40\n", "", "line 25: .*2 loci"),
        ("a&b.gen", "gone.gen", "line 1: .*gone.gen"),
    ],
)
def test_errors_name_the_line(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        popgen.read_project(write_project(tmp_path, HEADER.replace(old, new)))


@given(
    st.integers(0, len(HEADER)), st.integers(1, 40), st.sampled_from(["", " ", "\n", "[", "9", "-"])
)
def test_a_damaged_header_is_read_or_refused_by_line(start, length, filler):
    lines = (HEADER[:start] + filler + HEADER[start + length :]).split("\n")
    try:
        assert len(parse_header([line.strip() for line in lines]).scenarios) == 2
    except Malformed as error:
        assert 1 <= error.args[0] <= len(lines)


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("NO", stats.norm(30, 4)),
        ("LN", stats.lognorm(np.log(4), scale=30)),
        ("GA", stats.gamma(4, scale=7.5)),
    ],
)
def test_the_laws_are_cut_to_their_bounds(kind, law):
    ours, mass = diyabc_law(kind, 25, 60, 30, 4), law.cdf(60) - law.cdf(25)
    draws = ours.sample(jax.random.key(0), (4000,))
    assert stats.kstest(draws, lambda x: (law.cdf(x) - law.cdf(25)) / mass)[0] < KS / 4000**0.5
    np.testing.assert_allclose(ours.log_prob(draws), law.logpdf(draws) - np.log(mass), atol=1e-4)


def test_named_statistics_match_their_definitions_with_gaps():
    rng = np.random.default_rng(0)
    data = reference.genotypes_of(
        rng.integers(100, 112, (15, 4, 2)) * (rng.random((15, 4, 2)) > 0.25), [7, 8], [2, 3, 2, 4]
    )
    names = [f"{kind}_1_{n}" for kind in ("NAL", "HET", "VAR", "MGW") for n in (1, 2)]
    names += ["FST_1_1.2", "LIK_1_1.2", "LIK_1_2.1", "DM2_1_1.2"]
    np.testing.assert_allclose(
        popgen.statistics(data, names=names), reference.statistics(data), 1e-4, 1e-6
    )


@pytest.mark.parametrize("name", ["admixture", "bottleneck"])
def test_observed_statistics_match_diyabc(name):
    folder = shared(f"diyabc/{name}")
    project, theirs = (
        popgen.read_project(folder),
        json.loads((folder / "reference.json").read_text()),
    )
    assert list(project.statistics) == theirs["statistics"]
    found = jax.jit(project.models["scenario 1"].summary)(project.genotypes)
    np.testing.assert_allclose(found, theirs["observed"], rtol=1e-5)


def test_the_guis_placeholder_stands_for_every_statistic(tmp_path):
    header = HEADER[: HEADER.index("group G1 [M] (7)")] + "group G1 (1)\nNAL 1\n"
    with pytest.warns(UserWarning, match="placeholder.*every statistic"):
        project = popgen.read_project(write_project(tmp_path, header))
    assert project.statistics == tuple(map(str, every_statistic(2, 1)))


def test_a_range_that_the_observed_alleles_exceed(tmp_path):
    def read(states):
        return popgen.read_project(
            write_project(tmp_path, HEADER.replace("2 <A> [M] G1 2 40", states))
        )

    with pytest.raises(ValueError, match="line 26: .*'µ2' span 6 base pairs.*at least 4"):
        read("2 <A> [M] G1 2 3")
    project = read("2 <A> [M] G1 2 4")
    with pytest.raises(ValueError, match="span 6 base pairs"):
        popgen.history_model(
            project.histories["scenario 1"],
            project.genotypes,
            prior={"N": 100, "t": (1, 9)},
            mutation=popgen.Mutation(states=3),
        )


def test_groups_that_g0_has_emptied_are_left_out(tmp_path):
    """The microsatellites keep their group's number, and simulate as they would alone."""
    others = "group G1 [S]\nMEANMU UN[1e-9,1e-7,5e-9,2]\nMODEL K2P 10 2.00\ngroup G2 [M]\nMEANMU"
    mixed = (
        HEADER.replace("G1", "G2")
        .replace("group G2 [M]\nMEANMU", others)
        .replace("40\n\ngroup", "40\nmt <M> [S] G0 4\nsex <X> [M] G0 2 40\n\ngroup")
        .replace("group G2 [M] (7)", "group G1 [S] (3)\nNHA 1 2\nHST 1&2\ngroup G2 [M] (7)")
    )
    alone = popgen.read_project(write_project(tmp_path))
    path, data = write_project(tmp_path, mixed), tmp_path / "a&b.gen"
    text = data.read_text("utf-8").replace("=cmd", "=cmd\nmt <M>\nsex <X>")
    data.write_text(re.sub(r"(?m)(\d{6})$", r"\1 <[ACGT]> 120", text), "utf-8")
    project = popgen.read_project(path)
    assert project.statistics == tuple(name.replace("_1_", "_2_") for name in alone.statistics)
    ours, theirs = (p.models["scenario 1"] for p in (project, alone))
    assert list(ours.prior)[2:] == ["mumic_2", "pmic_2", "snimic_2"]
    np.testing.assert_allclose(
        jax.jit(ours.summary)(project.genotypes), jax.jit(theirs.summary)(alone.genotypes), 1e-5
    )


def test_a_gamma_without_a_shape_is_its_mean():
    assert diyabc_law("GA", 1e-4, 1e-3, 5e-4, 0).v == 5e-4
