"""The manual gives right answers, its links lead somewhere, and it lists every public name."""

import re
import shlex
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

import jaxabc
from jaxabc import cli
from tests import examples
from tests.helpers import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LONG = {"subjects", "summaries"}  # these train for a minute or more


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::arviz")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.exhaustive] * (page.stem in LONG), id=page.stem)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_blocks_give_right_answers(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []

    def record(*values):
        printed.extend(values)
        print(*values)

    scope = {"__name__": page.stem, "print": record}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), scope)
    plt.close("all")
    getattr(examples, page.stem.lower())(SimpleNamespace(**scope), printed)


def test_shell_blocks_name_real_commands_and_targets(monkeypatch):
    lines = [shlex.split(x, True) for p in PAGES for b in blocks(p, "sh") for x in b.splitlines()]
    parsed = []
    for command in (cli.mixture, cli.popgen, cli.show, cli.history, cli.benchmark):
        monkeypatch.setattr(command, "run", parsed.append)
    for words in filter(None, lines):
        if words[0] == "jaxabc":
            assert cli.main(words[1:]) == 0
        if words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    assert parsed


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.rst"))
    assert set(jaxabc.__all__) <= set(re.findall(r"^\.\. auto\w+:: jaxabc\.(\w+)$", text, re.M))
