import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc import popgen
from tests.helpers import shared
from tests.popgen import reference


@given(st.integers(0, 10**6), st.sampled_from([0, 0.2, 0.7]), st.sampled_from([2, 9, 900]))
def test_they_match_their_definitions(seed, missing, span):
    rng = np.random.default_rng(seed)
    alleles = rng.choice(100 + rng.integers(span, size=8), (11, 3, 2))
    data = reference.genotypes_of(
        alleles * (rng.random(alleles.shape) >= missing), (4, 7), (2, 3, 1)
    )
    np.testing.assert_allclose(
        popgen.statistics(data), reference.statistics(data), rtol=2e-4, atol=2e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_they_match_diyabc():
    for case in json.loads(shared("genepop/statistics.json").read_text()):
        data = popgen.read_genepop(shared(f"genepop/{case['file']}"))
        data = data.select(case["populations"], case["loci"])
        data = reference.genotypes_of(data.alleles, data.sizes, case["motif"])
        found = dict(zip(popgen.STATISTICS, popgen.statistics(data).tolist()))
        assert {k: found[k] for k in case["values"]} == pytest.approx(
            case["values"], rel=2e-5, abs=1e-6
        )


def test_selecting_by_name_or_index():
    data = reference.genotypes_of(np.arange(100, 136).reshape(6, 3, 2), (1, 2, 3))
    chosen = data.select(["p2", 0], loci=[2, "l0"])
    assert (chosen.sizes, chosen.loci) == ((3, 1), ("l2", "l0"))
    np.testing.assert_array_equal(chosen.alleles, data.alleles[[3, 4, 5, 0]][:, [2, 0]])
    with pytest.raises(ValueError, match="no population 3"):
        data.select([3])
    with pytest.raises(ValueError, match="choose two"):
        popgen.statistics(data)
