"""The manual's examples run, and the public names are documented."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels import demo
from tests.design.agency_files import imputed_files

ROOT = Path(__file__).parent.parent
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in path.read_text("utf-8")
]


def agency_files():
    """Simulated frames with the columns that the recipes name."""
    rng = np.random.default_rng(0)

    def replicated(main, prefix, count):
        weights = rng.uniform(50, 150, 300)
        factors = rng.choice([0.5, 1.5], (300, count))
        names = [f"{prefix}{r}" for r in range(1, count + 1)]
        return pd.concat(
            [
                pd.Series(weights, name=main),
                pd.DataFrame(factors * weights[:, None], columns=names),
            ],
            axis=1,
        )

    dhs = pd.DataFrame(
        {
            "v005": rng.uniform(5e5, 2e6, 300),
            "v021": np.arange(300) // 10,
            "v022": np.arange(300) // 50,
        }
    )
    return {
        "acs": replicated("PWGTP", "PWGTP", 80),
        "cps": replicated("PWWGT0", "PWWGT", 160),
        "dhs": dhs,
        "sipp": replicated("WPFINWGT", "REPWGT", 240),
        **imputed_files(),
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example", **agency_files()}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    assert names["sv"] is sv


def test_public_names_have_an_example_and_are_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (sv, sv.datasets, sv.simulation):
        for name in module.__all__:
            item = getattr(module, name)
            assert module is not sv or f"surveymodels.{name}\n" in reference
            assert inspect.ismodule(item) or ">>>" in item.__doc__, name


def test_the_demo_shows_each_estimator_beating_the_last(capsys):
    demo.main()
    printed = capsys.readouterr().out
    direct, greg, mixed = (
        float(re.search(rf"\n  {name} +([\d.]+)", printed)[1]) for name in ("HT", "GREG", "mixed")
    )
    assert mixed < greg < direct
    assert "Los Angeles       726" in printed


def test_the_sections_that_docstrings_cite_exist():
    citations = {
        (" ".join(heading.split()), page)
        for path in (ROOT / "surveymodels").rglob("*.py")
        for heading, page in re.findall(r'"([^"]+)",\s+(docs/[\w/-]+\.md)', path.read_text("utf-8"))
    }
    assert len(citations) > 40
    for heading, page in citations:
        assert f"# {heading}\n" in (ROOT / page).read_text("utf-8"), (heading, page)


def test_the_files_and_types_of_the_developers_map_exist():
    page = (ROOT / "docs" / "development.md").read_text("utf-8")
    for path in re.findall(r"`([\w/]+\.py)`", page):
        assert (ROOT / path).exists() or (ROOT / "surveymodels" / path).exists(), path
    source = "".join(path.read_text("utf-8") for path in (ROOT / "surveymodels").rglob("*.py"))
    for name in re.findall(r"`([A-Z][a-z]\w+)`", page):
        assert name == "Literal" or re.search(rf"^class {name}\b", source, re.MULTILINE), name


def test_signatures_read_as_they_are_written():
    assert "weights: 'Column' = None" in str(inspect.signature(sv.SurveyDesign))
    for name in sv.__all__:
        item = getattr(sv, name)
        members = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
        for label, function in [(name, item), *members]:
            is_ours = str(getattr(function, "__module__", "")).startswith("surveymodels")
            if is_ours and callable(function) and function is not sv.SurveyError:
                assert len(str(inspect.signature(function))) < 700, (name, label)
