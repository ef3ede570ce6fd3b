"""Inputs that broke other survey software, across every model and estimator.

The cases that concern weighting alone are in test_weighting.py.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import (
    BoundaryWarning,
    DataWarning,
    MissingDataWarning,
    SizeLimitError,
    SurveyError,
    VarianceWarning,
)
from tests.helpers import (
    FAMILIES,
    MODELS,
    POPULATION,
    SAMPLE,
    assert_same,
    design_of,
    errors_of,
    loglinear,
    values_of,
)

ALL_MODELS = MODELS | {"loglinear": lambda design, rhs, **keywords: loglinear(design, **keywords)}
every_model = pytest.mark.parametrize("name", ALL_MODELS)
formula_models = pytest.mark.parametrize("name", MODELS)


def direct(design, population=POPULATION):
    adjusted = sv.adjust_nonresponse(design, "answered", formula="~ x + group")
    adjusted = sv.rake(
        sv.calibrate(adjusted, "~ z + sex", population), [POPULATION["area"].value_counts()]
    )
    return [
        sv.total(design, "group", domain="area"),
        sv.mean(adjusted, "y", domain="sex"),
        sv.ratio(sv.winsorize(sv.smooth_weights(design, "x", span=0.6), "y"), "y", "z"),
        sv.quantile(design, "y", 0.5, domain="group"),
    ]


def fitted(name, design, population=POPULATION, rhs="x + group"):
    fit = ALL_MODELS[name](design, rhs).fit()
    return [fit, fit.greg_total("area", population=population), fit.hybrid_total("sex")]


def everything(name, design, population=POPULATION):
    return direct(design, population) if name == "direct" else fitted(name, design, population)


def assert_all_same(found, expected, rtol=1e-6):
    for one, other in zip(found, expected, strict=True):
        assert_same(one, other, rtol)


def _kept_order(frame, converted):
    return converted.assign(status=frame["status"], reported=frame["reported"])


RESHAPED = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: _kept_order(d, d.convert_dtypes(dtype_backend="pyarrow")),
    "object": lambda d: _kept_order(d, d.astype(object)),
    "polars": lambda d: pl.from_pandas(d).with_columns(
        pl.col("status", "reported").cast(pl.String).cast(pl.Enum(["low", "mid", "high"]))
    ),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated text index": lambda d: d.set_axis(["row"] * len(d)),
    "multi-index": lambda d: d.set_index(["group", "area"], drop=False),
    "float codes": lambda d: d.astype({"area": "float32", "psu": float, "stratum": float}),
    "unique psu ids": lambda d: d.assign(psu=d["psu"] + 10 * d["stratum"]),
    "unused categories": lambda d: d.assign(
        sex=pd.Categorical(d["sex"], ["Female", "none", "Male"])
    ),
}


@pytest.mark.parametrize("how", RESHAPED)
@pytest.mark.parametrize("name", [*ALL_MODELS, "direct"])
def test_the_form_of_the_frame_does_not_matter(name, how):
    found = everything(name, design_of(RESHAPED[how](SAMPLE)), RESHAPED[how](POPULATION))
    assert_all_same(found, everything(name, design_of()))


@pytest.mark.parametrize("model", [sv.SurveyMNLogit, sv.SurveyOrdered, sv.SurveyGLM])
def test_outcome_labels_are_shown(model):
    data = SAMPLE.assign(status=SAMPLE["status"].cat.add_categories("never"))
    fit = model.from_formula("status ~ x", design_of(data)).fit()
    assert fit.predict().columns.tolist() == ["low", "mid", "high"]
    assert "high" in str(fit.params)
    assert "high" in str(fit.summary())
    assert "'never'" in str(fit.summary())


@pytest.mark.parametrize("outcome", ["answered", "sex", "event"])
def test_a_two_class_outcome_of_any_type(outcome):
    multinomial = sv.SurveyMNLogit.from_formula(f"{outcome} ~ x", design_of()).fit()
    assert multinomial.params.columns.tolist() == [SAMPLE[outcome].max()]
    assert_same(
        multinomial,
        sv.SurveyGLM.from_formula(f"{outcome} ~ x", design_of(), family=FAMILIES.Binomial()).fit(),
    )


@formula_models
@pytest.mark.parametrize("rhs", ["x.old + `my group`", "Q('x.old') + Q('my group')"])
def test_column_names_with_dots_and_spaces(name, rhs):
    sample, population = (
        d.rename(columns={"x": "x.old", "group": "my group"}) for d in (SAMPLE, POPULATION)
    )
    assert_all_same(fitted(name, design_of(sample), population, rhs), fitted(name, design_of()))


@every_model
@pytest.mark.parametrize("nullable", [False, True])
def test_a_row_with_a_missing_value_leaves_the_fit_but_not_the_design(name, nullable):
    lost = ((SAMPLE["psu"] == 0) & (SAMPLE["stratum"] == 0)) | (SAMPLE.index % 50 == 1)
    data = SAMPLE.assign(group=SAMPLE["group"].mask(lost))
    design = sv.calibrate(
        design_of(data.convert_dtypes() if nullable else data), "~ z", POPULATION
    ).subset("area < 4")
    count, population = (lost & (SAMPLE["area"] < 4)).sum(), POPULATION.query("area < 4")
    with pytest.warns(MissingDataWarning, match=f"{count} rows .*'group'"):
        found = fitted(name, design, population)
    assert found[0].n_dropped == count
    assert f"{count} rows" in str(found[0].summary())
    assert_same(found[0], ALL_MODELS[name](design.subset(~lost), "x + group").fit(), 1e-6)
    assert "adjust_nonresponse" in repr(found[1]) and "adjust_nonresponse" in repr(found[2])


@pytest.mark.parametrize("column", ["y", "sex"])
def test_direct_estimates_report_missing_rows(column):
    design = design_of(SAMPLE.assign(**{column: SAMPLE[column].mask(SAMPLE.index < 7)}))
    for estimator in (
        sv.total,
        sv.mean,
        lambda *a, **k: sv.ratio(*a, "z", **k),
        lambda *a, **k: sv.quantile(*a, 0.5, **k),
    ):
        with pytest.warns(MissingDataWarning, match=f"7 rows .*'{column}'"):
            found = estimator(design, "y", domain="sex")
        assert "7 rows" in repr(found)
        assert_same(found, estimator(design.subset(SAMPLE.index >= 7), "y", domain="sex"))


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [
        ("w", np.nan, "missing"),
        ("w", -1, "negative"),
        ("w", np.inf, "infinite"),
        ("stratum", np.nan, "missing"),
        ("psu", np.nan, "missing"),
    ],
)
def test_bad_design_values_name_the_column_and_rows(column, value, fault):
    data = SAMPLE.assign(**{column: SAMPLE[column].mask(SAMPLE.index.isin([17, 40]), value)})
    with pytest.raises(SurveyError, match=f"'{column}' is {fault} in 2 rows .*17, 40"):
        design_of(data)


@pytest.mark.parametrize("name", [*ALL_MODELS, "direct"])
def test_rows_with_zero_weight_may_hold_anything(name):
    zero = SAMPLE.index % 9 == 0
    data = SAMPLE.assign(
        w=SAMPLE["w"].mask(zero, 0), x=SAMPLE["x"].mask(zero, np.inf), y=SAMPLE["y"].mask(zero)
    )
    assert_all_same(everything(name, design_of(data)), everything(name, design_of(SAMPLE[~zero])))


@pytest.mark.parametrize("replicated", [False, True])
def test_a_domain_and_a_subset_agree(clus, replicated):
    design = clus.to_replicates("jk1") if replicated else clus
    for estimator in (sv.total, sv.mean, lambda d, y, **k: sv.ratio(d, y, "api99", **k)):
        by_domain = estimator(design, "api00", domain="stype").summary_frame().loc["H"]
        alone = estimator(design.subset("stype == 'H'"), "api00").summary_frame().iloc[0]
        assert by_domain["df"] == 7
        assert_allclose(by_domain.drop("note").astype(float), alone.drop("note").astype(float))


@formula_models
@pytest.mark.filterwarnings("ignore::surveymodels.errors.BoundaryWarning")
def test_one_level_and_collinear_columns_are_named(name):
    with pytest.raises(SurveyError, match="'group' has the single level 'a'"):
        MODELS[name](design_of().subset("group == 'a'"), "x + group").fit()
    with pytest.raises(SurveyError, match=r"x'.*twice'.* collinear") as caught:
        MODELS[name](design_of(SAMPLE.assign(twice=2 * SAMPLE["x"])), "x + z + twice").fit()
    assert "z'" not in str(caught.value)


def test_a_target_with_one_level_is_named():
    with pytest.raises(SurveyError, match="'status' has the single level"):
        loglinear(design_of().subset("status == 'low'"))


@every_model
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_scale_of_the_weights_does_not_matter(name, factor):
    found, expected = (
        ALL_MODELS[name](design_of(SAMPLE.assign(w=SAMPLE["w"] * f)), "x + group").fit()
        for f in (factor, 1)
    )
    assert found.converged
    assert_same(found, expected, rtol=1e-6)


@formula_models
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e8, 1e9), (1e3, 1e9)])
def test_covariates_near_a_billion(name, factor, shift):
    sample, population = (d.assign(x=d["x"] * factor + shift) for d in (SAMPLE, POPULATION))
    (fit, *totals), (plain, *expected) = (
        fitted(name, design_of(sample), population),
        fitted(name, design_of()),
    )
    assert fit.converged
    slope = np.array(
        [
            str(label if isinstance(label, str) else label[1]).endswith("x")
            for label in fit.cov_params().index
        ]
    )
    for part in (values_of, errors_of):
        assert_allclose(part(fit)[slope] * factor, part(plain)[slope], rtol=1e-5)
    assert_all_same(totals, expected, rtol=1e-5)


def test_weighting_with_a_covariate_near_a_billion():
    sample, population = (
        d.assign(x=d["x"] * 100 + 1e9, z=d["z"] * 1e9) for d in (SAMPLE, POPULATION)
    )
    assert_same(direct(design_of(sample), population)[1], direct(design_of())[1], rtol=1e-6)


SEPARATED = SAMPLE.assign(
    status=SAMPLE["status"].mask(SAMPLE["group"] == "c", "low"),
    event=SAMPLE["event"].mask(SAMPLE["group"] == "c", 0),
    count=SAMPLE["count"].mask(SAMPLE["group"] == "c", 0),
)


@pytest.mark.parametrize("name", ["mnlogit", "ordered", "logit", "poisson", "loglinear"])
def test_separation_is_named_and_totals_survive_it(name):
    with pytest.warns(BoundaryWarning, match=r"group\[[TS]\."):
        fit, greg, hybrid = fitted(name, design_of(SEPARATED))
    assert np.isnan(errors_of(fit)).sum() == len(fit.lost_params) < len(errors_of(fit))
    assert "no finite estimate" in " ".join(str(fit.summary()).split())
    assert np.isfinite(np.r_[greg.se, hybrid.se, greg.conf_int().to_numpy().ravel()]).all()


def test_complete_separation_is_named():
    with pytest.warns(BoundaryWarning, match="'x'"):
        MODELS["logit"](design_of(SAMPLE.assign(event=1 * (SAMPLE["x"] > 0))), "x").fit()


IN_ONE_PSU = (SAMPLE["stratum"] == 1) & (SAMPLE["psu"] == 0)


@pytest.mark.filterwarnings("ignore:.*rests on a single PSU")
@pytest.mark.parametrize("name", ["mnlogit", "ordered", "logit", "linear", "tobit", "loglinear"])
def test_a_level_absent_from_one_replicate_is_named(name):
    data = SAMPLE.assign(group=SAMPLE["group"].mask(IN_ONE_PSU, "rare"))
    with pytest.warns(VarianceWarning, match=r"group\[.* in replicates 5\."):
        fit = ALL_MODELS[name](design_of(data).to_replicates("jkn"), "x + group").fit()
    assert np.isfinite(errors_of(fit)).all()


def test_a_class_or_domain_absent_from_one_replicate_is_named():
    data = SAMPLE.assign(
        status=SAMPLE["status"].mask((SAMPLE["status"] == "high") & ~IN_ONE_PSU, "mid")
    )
    design = design_of(data).to_replicates("jkn")
    with pytest.warns(VarianceWarning, match=r"high:.* in replicates 5\."):
        assert MODELS["mnlogit"](design, "x").fit().bse.max(axis=None) < 10
    with pytest.warns(VarianceWarning, match=r"'high' in replicates 5\."):
        sv.mean(design, "y", domain="status")


def _users_of_a_population():
    for name, build in ALL_MODELS.items():
        yield pytest.param(
            lambda p, build=build: (
                build(design_of(), "x + group + sex").fit().greg_total(population=p)
            ),
            id=name,
        )
    yield pytest.param(
        lambda p: sv.total(sv.calibrate(design_of(), "~ group + sex", p), "y"), id="calibrate"
    )


population_users = pytest.mark.parametrize("use", list(_users_of_a_population()))


@population_users
def test_a_population_that_the_sample_cannot_cover_is_refused(use):
    with pytest.raises(SurveyError, match="population, 'group' has 'd'"):
        use(POPULATION.assign(group=POPULATION["group"].mask(POPULATION.index == 3000, "d")))
    with pytest.raises(SurveyError, match=r"'group' is missing in 1 row of the population .*3000"):
        use(POPULATION.assign(group=POPULATION["group"].mask(POPULATION.index == 3000)))
    with pytest.raises(SurveyError, match="'male ' in the population but 'Male' in the"):
        use(POPULATION.replace({"sex": {"Male": "male "}}))


@population_users
def test_category_order_may_differ_in_the_population(use):
    assert_same(
        use(POPULATION.assign(group=pd.Categorical(POPULATION["group"], list("cab")))),
        use(POPULATION),
    )


@pytest.mark.parametrize("rhs", ["C(area)", "x + I(area == 1)"])
def test_codes_match_as_numbers_but_not_as_text(rhs):
    fit = MODELS["mnlogit"](design_of(), rhs).fit()
    assert_same(
        fit.greg_total("area", population=POPULATION.astype({"area": float})),
        fit.greg_total("area", population=POPULATION),
    )
    with pytest.raises(SurveyError, match=r"'area'.*'\d'"):
        fit.greg_total(population=POPULATION.astype({"area": str}))


def test_respelt_domains_and_margins_show_both_spellings():
    with pytest.raises(SurveyError, match="1 in the sample but '1' in the population"):
        MODELS["logit"](design_of(), "x").fit().greg_total(
            "area", population=POPULATION.astype({"area": str})
        )
    with pytest.raises(SurveyError, match="'Male' in the sample but 'male ' in the totals"):
        sv.rake(design_of(), {"sex": {"Female": 1, "male ": 1}})
    with pytest.raises(SurveyError, match="'male ' in the population but 'Male' in the sample"):
        MODELS["logit"](design_of(), "I(sex == 'Male')").fit().greg_total(
            population=POPULATION.replace({"sex": {"Male": "male "}})
        )
    with pytest.warns(DataWarning, match="both 'Male' and 'male '"):
        sv.mean(
            design_of(SAMPLE.assign(sex=SAMPLE["sex"].mask(SAMPLE.index < 90, "male "))),
            "y",
            domain="sex",
        )


@pytest.mark.parametrize("text", ["1,5", "1 200", "."])
def test_numbers_read_as_text_are_named(text):
    def spoilt(column):
        return SAMPLE.assign(**{column: SAMPLE[column].astype(str).mask(SAMPLE.index == 5, text)})

    calls = [
        lambda: design_of(spoilt("w")),
        lambda: sv.mean(design_of(spoilt("y")), "y"),
        lambda: sv.quantile(design_of(spoilt("y")), "y", 0.5),
        lambda: sv.calibrate(design_of(spoilt("z")), "~ z", POPULATION),
        lambda: MODELS["linear"](design_of(spoilt("y")), "x"),
        lambda: MODELS["linear"](design_of(spoilt("z")), "np.log(z)"),
        lambda: sv.LogLinearIPF.from_formula("~ z + sex", design_of(spoilt("z"))),
        *(lambda build=build: build(design_of(spoilt("z")), "z") for build in MODELS.values()),
    ]
    for call in calls:
        with pytest.raises(SurveyError, match=f"Column '[wyz]'.* the text '{text}'.*decimal="):
            call()
    with pytest.warns(DataWarning, match=f"'area' looks numeric.*'{text}'"):
        MODELS["linear"](design_of(spoilt("area")), "area")


@formula_models
def test_the_samples_transforms_are_reused(name):
    power = 2

    def bend(values):
        return np.abs(values) ** power

    design = design_of()
    rhs = "center(x) + bend(center(z)) + C(group, Treatment('b'))"
    build = MODELS[name]
    with pytest.MonkeyPatch.context() as patch:  # the formula is evaluated where the model is built
        patch.setitem(build.__globals__, "bend", bend)
        fit = build(design, rhs).fit()
    fixed = build(design, f"x + I((z - {float(SAMPLE['z'].mean())!r}) ** 2) + group").fit()
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        assert_same(
            found.greg_total("area", population=POPULATION),
            fixed.greg_total("area", population=POPULATION),
            1e-5,
        )
        assert_allclose(found.predict(POPULATION[-2:]), fixed.predict(POPULATION[-2:]), rtol=1e-6)


def test_a_spline_is_reused_and_continued_past_the_sample():
    spline, cubic = (
        MODELS["logit"](design_of(), rhs).fit() for rhs in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    with pytest.warns(DataWarning, match=r"bs\(\) was fitted on"):
        assert_same(
            pickle.loads(pickle.dumps(spline)).greg_total(population=POPULATION),
            cubic.greg_total(population=POPULATION),
        )


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > x.median())", "I(z / z.max())"])
def test_a_transform_that_would_not_be_reused_is_refused(term):
    with pytest.raises(SurveyError, match="depends on the other rows"):
        MODELS["linear"](design_of(), term).fit().greg_total(population=POPULATION)


@every_model
def test_acs_weights(name):
    factors = 1 + np.random.RandomState(0).choice([-0.7, 0, 0.7], (600, 80))
    factors[::97, ::3] = -0.2
    replicates = pd.DataFrame(
        factors * SAMPLE[["w"]].to_numpy(), columns=[f"PWGTP{r}" for r in range(1, 81)]
    )
    data = pd.concat([SAMPLE.rename(columns={"w": "PWGTP"}), replicates], axis=1)
    for pattern in (r"PWGTP\d+", "PWGTP.*"):
        design = sv.ReplicateDesign(data, weights="PWGTP", repweights=pattern, method="sdr")
        deviations = SAMPLE["y"] @ replicates - SAMPLE["y"] @ SAMPLE["w"]
        assert_allclose(sv.total(design, "y").se ** 2, 4 / 80 * (deviations**2).sum())
    fit = ALL_MODELS[name](design, "x + group").fit()
    assert_allclose(errors_of(fit), np.sqrt(np.diag(fit.linearized_cov())), rtol=0.15)


def test_markup_in_labels_stays_text():
    data = SAMPLE.assign(group=SAMPLE["group"].map({"a": "_a", "b": "<b>", "c": r"$x^$"}))
    design = sv.rake(design_of(data).subset("group != '<b>x'"), [data["group"].value_counts()])
    fit = sv.SurveyMNLogit.from_formula("sex ~ group", design).fit()
    estimates = [sv.mean(design, "group", domain="sex"), sv.mean(design, "sex", domain="group")]
    for shown in (design, fit.summary(), sv.weight_report(design), *estimates):
        assert "<b>" not in shown._repr_html_()
        assert "mathjax_ignore" in shown._repr_html_()
    for found in estimates:
        ax = found.plot()
        ax.figure.canvas.draw()  # which would fail if the label were read as mathematics
        texts = [text.get_text() for text in (*ax.get_yticklabels(), *ax.get_legend().get_texts())]
        assert {r"\$x^\$", "<b>", "_a"} <= set(texts)


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: sv.SurveyDesign(SAMPLE, weight="w"), "weights"),
        (lambda: sv.SurveyDesign(SAMPLE, strata="stratun"), "stratum"),
        (lambda: sv.total(design_of(), "y", domains="sex"), "domain"),
        (lambda: sv.mean(design_of(), "y", domain="Sex"), "sex"),
        (lambda: design_of().subset("grup == 'a'"), "group"),
        (lambda: sv.rake(design_of(), {"grup": {"a": 1}}), "group"),
        (lambda: sv.calibrate(design_of(), "~ x", POPULATION, bound=(0, 2)), "bounds"),
        (lambda: sv.LogLinearIPF.from_formula("~ status + grup", design_of()), "group"),
        (
            lambda: (
                MODELS["logit"](design_of(), "x").fit().greg_total("aera", population=POPULATION)
            ),
            "area",
        ),
        (lambda: MODELS["logit"](design_of(), "x").fit(maxitre=3), "maxiter"),
        *((lambda b=b: b(design_of(), "x + grup"), "group") for b in MODELS.values()),
        *(
            (lambda b=b: b(design_of(), "x", populaton=POPULATION), "population")
            for b in ALL_MODELS.values()
        ),
    ],
)
def test_a_misspelling_gets_the_nearest_name(call, nearest):
    with pytest.raises((SurveyError, TypeError), match=f"Did you mean '{nearest}'"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda d: sv.SurveyGLM.from_formula("y ~ C(id)", d),
        lambda d: sv.SurveyGLM.from_formula("y ~ C(id % 500) * C(id % 499)", d),
        lambda d: sv.SurveyMNLogit.from_formula("y ~ 1", d),
        lambda d: sv.SurveyMNLogit.from_formula("C(id % 200) ~ C(id % 31)", d),
        lambda d: sv.LogLinearIPF.from_formula("~ id + y", d),
        lambda d: d.to_replicates("jk1").weights_frame(),
        lambda d: sv.mean(d, "y", domain="id").cov(),
    ],
)
def test_sizes_past_the_limits_are_refused(call):
    design = sv.SurveyDesign({"id": np.arange(50_000), "y": np.arange(50_000) / 7})
    with pytest.raises(SizeLimitError, match="the limit is"):
        call(design)


def test_warnings_point_at_the_users_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sv.SurveyMNLogit.from_formula("reported ~ x", design_of()).fit()
    assert [(each.category, each.filename) for each in caught] == [(MissingDataWarning, __file__)]
