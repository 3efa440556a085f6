import csv
import re
import sys

import numpy as np
import pytest

import jaxabc
from jaxabc.cli import main
from jaxabc.experiments import mixture
from tests.helpers import NORMAL, finish, pmc, start_python


def test_mixture_and_show(tmp_path, capsys):
    assert main(["mixture", "--out", str(tmp_path / "new"), "--quiet"]) == 0
    result, printed = jaxabc.load(tmp_path / "new" / "mixture.abc"), capsys.readouterr().out
    assert all(f"{mixture.errors(g)[0]:.4f}" in printed for g in result.generations)
    assert (tmp_path / "new" / "mixture.png").read_bytes().startswith(b"\x89PNG")
    assert main(["show", str(tmp_path / "new" / "mixture.abc")]) == 0
    assert str(result) in capsys.readouterr().out


def test_show_a_checkpoint_without_a_generation(tmp_path, capsys):
    with pytest.raises(jaxabc.SamplingError):
        pmc(0, NORMAL, 0.0, epsilon=1e-4, max_simulations=4096, checkpoint=tmp_path / "run")
    assert main(["show", str(tmp_path / "run")]) == 0
    assert "after 4,096 simulations" in capsys.readouterr().out


@pytest.mark.parametrize("command", [[], ["mixture"], ["popgen"], ["show"]])
def test_help_and_version(command, capsys):
    for flag, text in (("--help", "usage: jaxabc"), ("--version", jaxabc.__version__)):
        with pytest.raises(SystemExit, match="0"):
            main([*command, flag])
        assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("mixture --seed x", "whole number"),
        ("mixture --out three.gen", "cannot write"),
        ("show missing", "No such file"),
        ("show three.gen", "not a jaxabc file"),
        ("popgen three.gen", "--populations from 0 'a'"),
        ("popgen three.gen --populations a z", "no population 'z'"),
        ("popgen three.gen --populations a 0", "twice"),
        ("popgen --mu 2 1", "bounds of mu"),
        ("popgen --loci 1", "need a FILE"),
    ],
)
def test_errors_take_one_line(line, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "three.gen").write_text("t\nA\nPop\na, 100102\nPop\nb, 100102\nPop\nc, 100102")
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(line.split()))
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_a_missing_extra_fails_before_the_run(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["mixture"]) == 1 and 'pip install ".[plot]"' in capsys.readouterr().err


def run(*arguments):
    return finish(start_python("-m", "jaxabc", *arguments, "--quiet"))


@pytest.mark.slow
def test_popgen_on_a_file_that_the_model_cannot_produce(tmp_path):
    # Nobody is heterozygous, and each sample has the same two alleles, far apart.
    sample = "".join(f"x, {a}{a} {a}{a}\n" for a in [100, 180] * 8)
    (tmp_path / "odd.gen").write_text(f"t\nA\nB\nPop\n{sample}Pop\n{sample}")
    out, err = run(
        "popgen",
        tmp_path / "odd.gen",
        "--out",
        tmp_path,
        "--max-simulations",
        8000,
        "--particles",
        300,
    )
    assert "hardly ever produces" in err
    with open(tmp_path / "popgen.csv") as file:
        rows = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)]
    result = jaxabc.load(tmp_path / "popgen.abc")
    assert (
        result.num_simulations <= 8000 and "tau_div" in out and (tmp_path / "popgen.png").exists()
    )
    np.testing.assert_allclose(
        [r["theta1"] for r in rows], 4 * result.particles["N1"] * result.particles["mu"], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_comparisons_run(tmp_path):
    out, _ = run("mixture", "--compare", "--keys", 4, "--out", tmp_path)
    assert re.search(r"PRC, tau 0.15 +0.01 .* yes", out) and re.search(r"adaptive +0.5 .* yes", out)
    out, _ = run("popgen", "--compare", "--size", 0.05, "--out", tmp_path)
    assert re.search(r"rejection +1,500", out) and re.search(r"reference +25,000", out)
    assert (tmp_path / "figure1.png").exists() and (tmp_path / "figure2.png").exists()
