import io
import sys

import pytest
import tqdm.auto

import jaxabc
from jaxabc.runtime import clock, progress
from tests.helpers import FLAT, pmc


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run():
    return jaxabc.pmc(0, FLAT, 0.0, epsilon=[2, 1, 0.001], batch_size=1024)


@pytest.mark.slow
def test_the_bar_moves_in_every_generation(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0)
    monkeypatch.setattr(clock, "CHUNK_SECONDS", 0)  # a fast machine would need only one chunk
    run()
    last = [x for x in sys.stderr.getvalue().split("\r") if x.startswith("generation 3")]
    assert len({line.split("%")[0] for line in last}) > 2
    assert all(word in last[0] for word in ("tolerance 0.001", "acceptance", "ESS"))


def test_a_log_gets_a_line_a_generation(capsys):
    run()
    log = capsys.readouterr().err
    assert "\r" not in log
    assert [x.split(",")[0] for x in log.splitlines()] == [f"generation {n} 100%" for n in "123"]
    pmc(0, FLAT, 0.0, epsilon=[2])
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
def test_a_closed_pipe_does_not_end_the_run(monkeypatch, kind):
    class Closing(kind):
        def write(self, text):
            if "generation 2" in text or "generation 3" in text:
                raise BrokenPipeError
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Closing())
    assert run().epsilon == 0.001


def test_a_bar_ends_full_so_that_a_notebook_does_not_paint_it_red(monkeypatch):
    ends, close = [], tqdm.auto.tqdm.close
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(tqdm.auto.tqdm, "close", lambda bar: (ends.append(bar.n), close(bar)))
    with progress.progress_bar(True) as show:
        show("stopped by its budget", 0.4)
    assert ends[0] == 1
