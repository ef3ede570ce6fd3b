"""An estimate knows what it is of, whatever its title says and whatever was done to it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import POPULATION, SAMPLE, design_of

DESIGN = design_of()
OTHER = sv.SurveyDesign(POPULATION.iloc[-500:].assign(w=8), weights="w")
LEFT_OUT = "a part was not selected or asked for; undefined"


def greg(formula):
    fit = sv.SurveyGLM.from_formula(formula, OTHER).fit()
    return fit.greg_total("group", population=POPULATION)


@pytest.mark.parametrize(
    "amounts",
    [
        lambda: greg("y ~ x"),
        lambda: 1.0 * sv.total(OTHER, "y", domain="group"),
        lambda: sv.total(OTHER, "y", domain="group") / 10 + 1,
        lambda: sv.total(OTHER, "y", domain=["sex", "group"]).sum("sex"),
        lambda: sv.total(OTHER, ["y", "event"], domain="group")["y"],
        lambda: sv.mean(OTHER, "y", domain="group") * sv.total(OTHER, "group"),
        lambda: sv.pool([sv.total(OTHER, y, domain="group") for y in ("y", "z")]),
        lambda: sv.total(OTHER, "y"),
    ],
)
def test_amounts_are_not_taken_for_counts_in_silence(amounts):
    with pytest.warns(DataWarning, match="is read as a number of units"):
        sv.poststratify(DESIGN, amounts())


@pytest.mark.parametrize(
    "counts",
    [
        lambda: 4000 * sv.mean(OTHER, "group") + 0,
        lambda: sv.mean(OTHER, "group") * sv.total(OTHER),
        lambda: greg("sex ~ x").sum() * sv.mean(OTHER, "group") / greg("sex ~ x").sum() * 4000,
        lambda: sv.total(OTHER, ["y", "group"])["group"].scale(1).sum(),
        lambda: sv.total(OTHER, "sex", domain="group").sum("sex"),
    ],
)
def test_counts_serve_as_control_totals_however_they_were_derived(counts):
    assert sv.poststratify(DESIGN, counts()).weights.sum() == pytest.approx(4000)


def test_means_are_refused_as_control_totals_whatever_their_name():
    named = OTHER.assign(**{"Total of units": OTHER.data["z"]})
    for means in (sv.mean(OTHER, "group"), 1 * sv.mean(named, "Total of units", domain="group")):
        with pytest.raises(SurveyError, match="must be totals"):
            sv.poststratify(DESIGN, means)


def test_a_deselected_total_is_not_zero():
    y, z = (sv.total(DESIGN, name, domain=["sex", "group"]) for name in ("y", "z"))
    for part in (y[["Male"]], 2 * y[["Male"]], y[["Male"]] + y[["Male"]]):
        for result in (part - z, z - part, z / part):
            assert result.estimate["Female"].isna().all()
            assert set(result.notes["Female"]) == {LEFT_OUT}
            assert result.se["Male"].notna().all()
    by_sex = y[["Male"]].sum("group") - z.sum("group")
    assert by_sex.notes.to_dict() == {"Male": "", "Female": LEFT_OUT}


def test_a_total_that_was_not_asked_for_is_not_zero():
    shares = sv.total(DESIGN.subset("sex == 'Male'"), ["y"]) / sv.total(DESIGN, ["y", "z"])
    assert shares.notes.to_dict() == {"y": "", "z": LEFT_OUT}


def test_a_total_with_no_sample_is_still_zero():
    part = sv.total(DESIGN.subset("group != 'c'"), "y", domain="group")
    whole = sv.total(DESIGN, "y", domain="group")
    assert (whole - part).estimate["c"] == whole.estimate["c"]
    assert (whole - part[["a"]]).estimate["c"] == whole.estimate["c"]


def test_two_single_estimates_combine_whatever_their_labels():
    lower, upper = (sv.quantile(DESIGN, "y", q) for q in (0.25, 0.75))
    expected = sv.quantile(DESIGN, "y", [0.25, 0.75]).contrast([-1, 1])
    assert_allclose(
        (upper - lower).summary_frame().iloc[:, :5], expected.summary_frame().iloc[:, :5]
    )
    assert (upper - lower).estimate.index.tolist() == ["0.75 - 0.25"]
    means = sv.mean(DESIGN, "y", domain="group")
    assert_allclose((means[["a"]] - means[["b"]]).se, means.contrast({"a": 1, "b": -1}).se)


def test_a_summary_takes_no_name_for_a_number_or_a_step():
    data = SAMPLE.assign(**{"1,000": SAMPLE["y"], "w": 10 * SAMPLE["w"]})
    fit = sv.SurveyGLM.from_formula("`1,000` ~ x", design_of(data).subset("z > 0")).fit()
    for summary in (fit.summary(), fit.summary2()):
        exported = summary.as_csv()
        assert '"1,000"' in exported
        assert f"{np.sum(data['w']):.0f}" in exported
        assert exported.count("subset (z > 0)") == 1


@pytest.mark.parametrize("model", [sv.SurveyGLM, sv.SurveyCox, sv.SurveyIV])
def test_every_model_advises_on_the_keywords_of_statsmodels(model):
    with pytest.raises(TypeError, match="psu= for clusters"):
        model(SAMPLE["y"], SAMPLE[["x"]], groups=SAMPLE["psu"])
