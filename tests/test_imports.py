import pytest

from tests.helpers import finish, start_python


@pytest.mark.slow
def test_only_a_python_simulator_needs_loky_and_pmc_needs_no_optax():
    code = """
import sys
sys.modules["loky"] = sys.modules["optax"] = None
import jaxabc
from tests.helpers import NORMAL, pmc
print(round(pmc(0, NORMAL, 2.0).summary()["theta"]["mean"]))
wrapped = jaxabc.python_simulator(lambda rng, theta: rng.normal(theta), like=0.0)
pmc(0, jaxabc.Model(NORMAL.prior, wrapped), 2.0, epsilon=1)
"""
    out, err = finish(start_python("-c", code), code=1)
    assert out.strip() == "1" and "run pip install loky" in err
