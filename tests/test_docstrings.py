"""Every public name has its arguments, its result and an example that runs."""

import doctest
import inspect
import re
import types

import matplotlib.pyplot as plt
import pytest

import jaxabc
from jaxabc.docstrings import arguments_in, with_shared_arguments
from tests.popgen.example import write_project

MODULES = [jaxabc, *(x for x in vars(jaxabc).values() if isinstance(x, types.ModuleType))]
PUBLIC = {
    module: {
        name: value
        for name in module.__all__
        if inspect.isclass(value := getattr(module, name)) or inspect.isfunction(value)
    }
    for module in MODULES
    if module is jaxabc or module.__name__.split(".")[-1] in jaxabc.__all__
}
each_module = pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)


def undescribed(function, text):
    try:
        names = inspect.signature(function).parameters
    except ValueError:  # an exception takes what Python's own do
        return []
    return [n for n in names if n not in arguments_in(text) and n != "self" and n[0] != "_"]


@each_module
def test_arguments_and_results_are_described(module):
    for name, value in PUBLIC[module].items():
        text = inspect.getdoc(value)
        assert "\nExample:\n    >>> " in text, name
        if inspect.isfunction(value):
            assert "\nReturns:\n" in text, name
        elif getattr(value, "_is_protocol", False) or value is jaxabc.Estimator:
            continue  # users never call these classes
        else:
            text = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in value.__mro__)
        assert not undescribed(value, text), name


@pytest.mark.parametrize("kind", [jaxabc.Result, jaxabc.Table, jaxabc.Estimator])
def test_so_are_those_of_methods(kind):
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if name[0] != "_" or name == "__call__":
            assert not undescribed(method, inspect.getdoc(method)), name


def test_shared_arguments_come_in_the_signatures_order():
    def first(key, size):
        """One.

        Args:
            size: Over
                two lines.
        """

    @with_shared_arguments(like=first)
    def second(size, own, progress):
        """Two.

        Args:
            own: Its own.

        Returns:
            Nothing.
        """

    assert re.fullmatch(
        r"Two.\n\nArgs:\n    size: Over\n {8}two lines.\n    own: Its own.\n    progress: .+"
        r"\n\nReturns:\n    Nothing.",
        second.__doc__,
    )


def run_examples(value, scope):
    name, report = value.__name__, []
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(value) or "", scope, name, name, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    runner.run(test, out=report.append, clear_globs=False)
    plt.close("all")
    return test.globs, "".join(report)


@pytest.fixture(scope="module")
def first_lines():
    """The package's own example, whose model keeps its programs from one module to the next."""
    scope, report = run_examples(jaxabc, {"__name__": "example"})
    assert not report
    return scope


@pytest.mark.slow
def test_examples_run(first_lines, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "project").mkdir()
    write_project(tmp_path / "project")
    failures = ""
    for module, values in PUBLIC.items():
        scope, report = (first_lines, "") if module is jaxabc else run_examples(module, first_lines)
        failures += report + "".join(run_examples(value, scope)[1] for value in values.values())
    assert not failures, failures
