"""The memory that a process may use is less than the machine's under a limit."""

import psutil
import pytest

from jaxabc.numerics import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs/7", "memory/jobs/memory.limit_in_bytes")],
)
def test_a_control_group_above_the_process_limits_it(tmp_path, monkeypatch, line, file):
    (tmp_path / "groups").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_cgroup_limits", memory._cgroup_limits.__wrapped__)
    with pytest.raises(ValueError, match="a table"):
        memory.check_fits("a table", 1000, 2000)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no such limit")
def test_ulimit_counts_what_is_mapped_already(monkeypatch):
    limit = psutil.Process().memory_info().vms + 2**28
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, kind: (limit, limit))
    memory.check_fits("a table", 1, 2**10)
    with pytest.raises(ValueError, match="a table"):
        memory.check_fits("a table", 1, 2**29)
