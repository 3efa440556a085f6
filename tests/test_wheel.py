import shutil
import zipfile

import pytest

from tests.helpers import ROOT, finish, start_python


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "jaxabc", source / "jaxabc")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    finish(
        start_python(
            "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source, cwd=tmp_path
        )
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        files = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("jaxabc/**/*.py")}
        assert files | {"jaxabc/py.typed"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    command = "-m", "jaxabc", "show", ROOT / "tests" / "data" / "version1_result.abc"
    out, _ = finish(start_python(*command, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site")))
    assert "50 particles" in out
