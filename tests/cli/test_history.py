import csv
from html.parser import HTMLParser

import pytest

import jaxabc
from jaxabc.cli import main, study
from tests.popgen.example import HEADER, write_project


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert not {"src", "href"} & dict(attributes).keys()

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_whole_study_that_is_interrupted(tmp_path, monkeypatch, capsys):
    command = [
        "history",
        str(write_project(tmp_path)),
        "--out",
        str(tmp_path / "out"),
        "--simulations",
        "1500",
        "--quiet",
    ]
    simulate, calls = jaxabc.simulate, []

    def interrupted_once(*arguments, **options):
        calls.append(options["num_simulations"])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return simulate(*arguments, **options)

    monkeypatch.setattr(study, "PIECE", 750)
    monkeypatch.setattr(jaxabc, "simulate", interrupted_once)
    assert (main(command), main(command), calls) == (130, 0, [750] * 5)
    page = Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    assert "script" not in page.tags and page.tags.count("figure") == 2
    for text in ("<script>alert(1)</script>", "<b>x</b>", "a&b.gen", "its probability is", "t-d"):
        assert text in page.text
    result = jaxabc.load(tmp_path / "out" / "posterior.abc")
    with open(tmp_path / "out" / "posterior.csv", newline="") as file:
        assert len(list(csv.DictReader(file))) == len(result.weights)
    assert "Prior check of scenario 2" in capsys.readouterr().out


def test_a_bad_header_is_one_line(tmp_path, capsys):
    assert main(["history", str(write_project(tmp_path, HEADER.replace("t>d", "t?d")))]) == 2
    assert "line 21" in capsys.readouterr().err
