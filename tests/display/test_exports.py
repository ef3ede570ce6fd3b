import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.models.results.summary import SecondSummary
from tests.helpers import SAMPLE, design_of

LABELS = {"a": "=1+2", "b": '-<b>5% & "$x_1|#', "c": "@a, b"}


@pytest.fixture(scope="module")
def design():
    return design_of(SAMPLE.assign(group=SAMPLE["group"].map(LABELS), y=SAMPLE["y"] * 1e4))


@pytest.fixture(scope="module")
def fit(design):
    return sv.SurveyGLM.from_formula("y ~ group - 1", design).fit()


def second_summary(design, fit):
    found = SecondSummary()
    vars(found).update(vars(fit.summary2()))
    return found, fit.params.iloc[0]


def area_summary(design, fit):
    fit = sv.SurveyGLM.from_formula("y ~ group - 1 + (1 | area)", design).fit()
    return fit.summary(), fit.params.iloc[0]


def with_first(estimates):
    return estimates, estimates.estimate.iloc[0]


# Each gives a table with the labels in it, and a number that its CSV must hold exactly.
TABLES = {
    "summary": lambda d, fit: (fit.summary(), fit.params.iloc[0]),
    "summary2": second_summary,
    "areas": area_summary,
    "pooled": lambda d, fit: (sv.pool([fit, fit]).summary(), fit.params.iloc[0]),
    "estimates": lambda d, fit: with_first(sv.total(d, "y", domain=["sex", "group"])),
    "crosstab": lambda d, fit: with_first(sv.crosstab(d, "sex", "group", test=False)),
    "describe": lambda d, fit: (t := sv.describe(d, "group"), t.summary_frame()["se"].iloc[0]),
    "margins": lambda d, fit: ((m := fit.predictive_margins("group")).summary(), m.se.iloc[0]),
}


@pytest.mark.parametrize("name", TABLES)
def test_numbers_stay_whole_and_labels_stay_text(name, design, fit):
    table, number = TABLES[name](design, fit)
    fields = [field for row in csv.reader(io.StringIO(table.to_csv())) for field in row]
    assert repr(float(number)) in fields
    assert any(LABELS["b"] in field for field in fields)
    assert not [field for field in fields if re.match(r"[=+@]|-\D", field)]
    assert "<b>" not in table.to_html() and LABELS["b"] in html.unescape(table.to_html())
    assert (
        r"-\textless{}b\textgreater{}5\% \& \texttt{\char34}\$x\_1\textbar{}\#" in table.to_latex()
    )
    assert r'-\<b>5% \& "\$x_1\|#' in table.to_markdown()


def test_a_file_holds_every_row_and_reads_back(tmp_path):
    data = pd.DataFrame({"d": [f"é{n:02}" for n in range(70)] * 2, "y": -(np.arange(140.0) ** 3)})
    means = sv.mean(sv.SurveyDesign(data), "y", domain="d")
    means.to_csv(tmp_path / "means.csv")
    found = pd.read_csv(tmp_path / "means.csv", index_col=0)
    pd.testing.assert_frame_equal(found, means.summary_frame().iloc[:, :5], rtol=1e-14)
    assert "é35" in means.to_html() and "é35" not in means._repr_html_()
    assert means.to_latex(longtable=True).count("é") == 70
