"""What a model advises at a size limit brings it under that limit. The limits are lowered here."""

import pytest

import surveymodels as sv
from tests.advice.fits import DATA, DESIGN, NEW, design, fit, fitted, glm, model
from tests.advice.following import follow

pytestmark = pytest.mark.slow


def table(formula):
    return sv.LogLinearIPF.from_formula(formula, DESIGN).fit()


def curves(**keywords):
    return sv.survival(DESIGN, "time", "died", **keywords)


def imputed(data):
    return fit("normal", data=data).impute()


@pytest.mark.parametrize(
    ("limit", "size", "advice", "call", "remedy"),
    [
        (
            "models.specification.frame.MAX_PARAMETERS",
            5,
            "fewer terms or classes",
            lambda: fit("multinomial"),
            lambda: fit("multinomial", "three ~ x"),
        ),
        (
            "models.specification.parameters.MAX_PARAMETERS",
            4,
            "fewer terms or classes",
            lambda: fit("ordered"),
            lambda: fit("ordered", "yes ~ x + g"),
        ),
        (
            "models.results.predictions.MAX_MATRIX_ENTRIES",
            99,
            "Predict fewer rows",
            lambda: glm().predict(),
            lambda: glm().predict(NEW),
        ),
        (
            "models.results.predictions.MAX_MATRIX_ENTRIES",
            99,
            "Predict fewer rows",
            lambda: glm().get_prediction(),
            lambda: glm().get_prediction(NEW),
        ),
        (
            "models.results.row_influence.MAX_MATRIX_ENTRIES",
            6000,
            "Fit on a subset",
            lambda: glm().get_influence(),
            lambda: glm(subset="x > 0").get_influence(),
        ),
        (
            "models.base.estimating.MAX_MATRIX_ENTRIES",
            100_000,
            "Use fewer rows",
            lambda: model("linear", design(pair=DATA.index // 2), "y ~ C(pair)").exog,
            lambda: (
                model("linear", design(pair=DATA.index // 2), "y ~ C(pair)", subset="x > 0").exog
            ),
        ),
        (
            "models.cox.curves._MAX_ENTRIES",
            99,
            "fewer times with at=",
            lambda: fitted("cox").predict_survival(NEW).se,
            lambda: fitted("cox").predict_survival(NEW, at=1).se,
        ),
        (
            "fitting.survival.cumulative_hazard._MOST_ENTRIES",
            9999,
            "fewer times with at=",
            lambda: curves().se,
            lambda: curves(at=[1, 2]).se,
        ),
        (
            "fitting.survival.partial_likelihood.MAX_TABLE_CELLS",
            9999,
            "Use ties='breslow'",
            lambda: fit("cox", data=DATA.assign(n=99), freq="n"),
            lambda: fit("cox", data=DATA.assign(n=99), freq="n", ties="breslow"),
        ),
        (
            "inference.hazard_tests.MAX_CLASSES",
            4,
            "Merge some",
            lambda: curves(domain="area").logrank_test(),
            lambda: curves(domain="g").logrank_test(),
        ),
        (
            "fitting.loglinear.structure.MAX_TABLE_CELLS",
            10,
            "leave out a variable",
            lambda: table("~ g + yes + died"),
            lambda: table("~ g + yes"),
        ),
        (
            "fitting.loglinear.structure.MAX_PARAMETERS",
            5,
            "leave out a variable",
            lambda: table("~ g * yes + died"),
            lambda: table("~ g * yes"),
        ),
        (
            "fitting.loglinear.structure.MAX_PARAMETERS",
            5,
            "leave out a variable",
            lambda: table("~ g * yes * died"),
            lambda: table("~ g * yes"),
        ),
        (
            "fitting.loglinear.structure._MOST_CELL_TERMS",
            20,
            "leave out a variable",
            lambda: table("~ g + yes + died"),
            lambda: table("~ g + yes"),
        ),
        (
            "models.loglinear.table_tests._MOST_CONTRAST_ENTRIES",
            30,
            "Test fewer terms",
            lambda: table("~ g * (yes + died)").lr_test(table("~ g + yes + died")),
            lambda: table("~ g * yes + died").lr_test(table("~ g + yes + died")),
        ),
        (
            "models.nonignorable.response.MAX_MATRIX_ENTRIES",
            9999,
            "Use fewer",
            lambda: model("nonignorable", response="~ answer + g"),
            lambda: model("nonignorable"),
        ),
        (
            "models.nonignorable.normal.MAX_MATRIX_ENTRIES",
            600_000,
            "a design with fewer columns",
            lambda: imputed(DESIGN),
            lambda: imputed(DATA[["income", "z", "g"]]),
        ),
        (
            "models.nonignorable.instrument_cells._MOST_MEANS",
            8,
            "Give instruments= with fewer levels",
            lambda: model("nonignorable").bounds(),
            lambda: model("nonignorable", design(high=DATA.z > 0)).bounds(instruments="high"),
        ),
    ],
)
def test_size_limits(monkeypatch, limit, size, advice, call, remedy):
    monkeypatch.setattr(f"surveymodels.{limit}", size)
    follow(call, advice, remedy)
