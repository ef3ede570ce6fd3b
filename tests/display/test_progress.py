"""Long loops say how far they are."""

import sys

import pytest

from surveymodels.display import progress as module
from surveymodels.display.progress import progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(module, "_QUIET_SECONDS", -1)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)


def test_a_short_loop_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(module, "_QUIET_SECONDS", float("inf"))
    assert list(progress(range(5), "Work")) == [0, 1, 2, 3, 4]
    assert capsys.readouterr() == ("", "")


def test_a_long_loop_shows_a_bar(capsys):
    assert list(progress(range(5), "Work")) == [0, 1, 2, 3, 4]
    assert "1/5" in capsys.readouterr().err


def test_it_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert list(progress(iter("ab"), "Work")) == ["a", "b"]
    assert capsys.readouterr() == ("", "")
