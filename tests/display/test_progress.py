"""Long loops say how far they are, with tqdm or without."""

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


def test_with_tqdm(capsys):
    pytest.importorskip("tqdm")
    assert list(progress(range(5), "Work")) == [0, 1, 2, 3, 4]
    assert "1/5" in capsys.readouterr().err


def test_without_tqdm_the_count_is_shown_and_then_blanked(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert list(progress(range(5), "Work")) == [0, 1, 2, 3, 4]
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("\rWork: 1 of 5")
    assert err.endswith(f"\r{' ' * 12}\r")


def test_it_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert list(progress(iter("ab"), "Work")) == ["a", "b"]
    assert capsys.readouterr() == ("", "")
