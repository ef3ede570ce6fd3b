"""Each kind of result tests the parameters that it prints."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import SAMPLE, design_of, loglinear

DESIGN = design_of(
    SAMPLE.assign(
        move=SAMPLE["status"].cat.codes - 1,
        band=pd.cut(SAMPLE["z"], [0, 1.5, 2, 3]),
        **{"z, too": SAMPLE["z"]},
    )
)
R_TERMS = [
    *("I(x^2)", "I(area %in% c(1, 3))", "poly(z, 2)", "relevel(factor(group), ref='b')"),
    "cut(x, c(-Inf, -1, 1, Inf))",
]
FITS = {
    "classes": lambda: sv.SurveyMNLogit.from_formula("move ~ x + band", DESIGN, reference=0).fit(),
    "intervals": lambda: sv.SurveyMNLogit.from_formula("band ~ x", DESIGN).fit(),
    "cut points": lambda: sv.SurveyOrdered.from_formula("move ~ `z, too`", DESIGN).fit(),
    "R": lambda: sv.SurveyGLM.from_formula(f"y ~ {' + '.join(R_TERMS)}", DESIGN).fit(),
    "table": lambda: loglinear(DESIGN).fit(),
    "pooled": lambda: sv.pool([FITS["classes"](), FITS["classes"]()]),
}


@pytest.mark.parametrize("kind", FITS)
def test_each_row_of_the_summary_can_be_tested(kind):
    res = FITS[kind]()
    without_data = copy.copy(res)
    without_data.remove_data()
    table = res.summary_frame()
    printed = [row[0].strip() for row in res.summary().tables[1].data[1:]]
    for results in (res, without_data):
        test = results.t_test(", ".join(f"{name} = 0" for name in printed))
        assert_allclose(test.effect, table["estimate"])
        assert_allclose(test.sd, table["se"])
        joint = results.wald_test(printed[:2]).statistic
        assert_allclose(joint, results.f_test(np.eye(len(table))[:2]).statistic)


def test_other_spellings():
    res = FITS["classes"]()
    down, up = res.params.loc["x", [-1, 1]]
    for text in ["1:x = -1:x", "y1_x - y-1_x", "(1, x) - (-1, 'x')", np.array(["1:x - `-1:x`"])]:
        assert_allclose(res.t_test(text).effect, up - down)
    assert_allclose(res.t_test({(-1, "x"): 1, "1: x": 0}).effect, [down, up])
    assert_allclose(res.t_test("1:band[T.(2.0, 3.0]]").effect, res.params[1].iloc[2])
    from_r = FITS["R"]()
    assert_allclose(from_r.t_test("I(x^2)").effect, from_r.params.filter(like="^"))
    ordered = FITS["cut points"]()
    assert_allclose(ordered.t_test("`z, too`").effect, ordered.params.iloc[0])
