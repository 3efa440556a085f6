"""`jaxabc benchmark`. Its notebook runs the whole command."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxabc.cli import benchmark, main
from jaxabc.experiments import known


@pytest.mark.slow
def test_it_times_the_cpu_too_and_notices_a_wrong_posterior(capsys, monkeypatch):
    case = known.CASES["pmc: Poisson counts"]()
    cases = {"as it is": lambda: case, "off by a tenth": lambda: case._replace(observed=264)}
    monkeypatch.setattr(benchmark, "CASES", cases)
    monkeypatch.setattr(benchmark, "cpu_beside", lambda: jax.devices()[0])
    assert main(["benchmark", "--particles", "500"]) == 1
    out = capsys.readouterr().out
    header, _, right, wrong = (x.split(" | ") for x in out.splitlines() if x.startswith("|"))
    assert (right[-1], wrong[-1]) == ("right |", "WRONG |") and "jaxlib" in out
    assert len(header) == len(right) and header[5] == "times the CPU's speed"
    assert float(right[5]) > 0


def test_the_final_size_of_a_tiny_epidemic(monkeypatch):
    for name, value in {"SUSCEPTIBLE": 2, "INFECTED": 1, "CONTACTS": 1.0}.items():
        monkeypatch.setattr(known.Epidemic, name, value)
    # The first recovers at once; or infects one, and both recover before the last is infected.
    np.testing.assert_allclose(known.Epidemic().exact(), [1 / 2, 2 / 3 / 4, 1 / 3])


@pytest.mark.slow
@pytest.mark.parametrize("make", [known.Epidemic, known.Coalescent])
def test_a_simulator_that_is_a_little_off_is_noticed(make):
    case = make()
    table, _ = case.run(1, 256)
    assert case.error(table) < 1
    assert case.error(dataclasses.replace(table, summaries=1.1 * table.summaries)) > 1


@pytest.mark.parametrize(
    ("shift", "width", "right"), [(0, 1, True), (0.4, 1, False), (0, 2, False)]
)
def test_an_estimator_that_is_off_is_noticed(shift, width, right):
    def sample(key, data, n):
        noise = width * jax.random.normal(jax.random.key(key), (n, 2)) + shift
        return data.sum(axis=0) / 21 + noise / 21**0.5

    assert (known.Training().error(SimpleNamespace(sample=sample)) < 1) == right
