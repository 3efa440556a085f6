"""The programs in each release's manual still run."""

import ast
import functools
import importlib
import inspect
import json
from pathlib import Path

import pytest

import jaxabc

EXAMPLES = {
    code: f"{path.parent.name}-{page}"
    for path in sorted(Path(__file__).parent.glob("*/examples.json"))
    for page, code in json.loads(path.read_text()).items()
}


def test_every_call_finds_its_function_and_its_arguments():
    calls = [x for code in EXAMPLES for x in ast.walk(ast.parse(code)) if isinstance(x, ast.Call)]
    paths = [(ast.unparse(call.func).split("."), call) for call in calls]
    ours = [(p[1:], x) for p, x in paths if p[0] == "jaxabc" and all(map(str.isidentifier, p))]
    assert len(ours) > 100
    for path, call in ours:
        named = {keyword.arg: None for keyword in call.keywords if keyword.arg}
        inspect.signature(functools.reduce(getattr, path, jaxabc)).bind_partial(*call.args, **named)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:::arviz", "ignore::jaxabc.JaxabcWarning")
@pytest.mark.parametrize("code", EXAMPLES, ids=EXAMPLES.values())
def test_a_page_runs_to_its_end(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "example"})  # an error, or one of the page's own assertions, fails it
    importlib.import_module("matplotlib.pyplot").close("all")  # the quick test runs without it
