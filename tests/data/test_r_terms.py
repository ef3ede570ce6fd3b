"""R's terms beside Python's, and with the rest of the package."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError
from tests.data.test_r_formulas import DATA, DESIGN, R
from tests.helpers import assert_matches_differences, assert_same

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
POPULATION = pd.concat([DATA] * 7, ignore_index=True)
FILLED = {"daily0": DATA["daily"].fillna(0), "no_income": DATA["income"].isna()}
CURVES = "y ~ poly(age, 2) + ns(x, 3) + cut(exp, 3) + factor(class, labels = c('a', 'a', 'b', 'c'))"


def fit(formula, design=DESIGN, **options):
    return sv.SurveyGLM.from_formula(formula, design, **options).fit()


# One reading for terms and conditions

_ATOMS = {
    "age > 40": DATA["age"] > 40,
    "x^2 <= 1": DATA["x"] ** 2 <= 1,
    "smokes": DATA["smokes"],
    "group %in% c('a', 'c')": DATA["group"] != "b",
    "2 * exp %% 3 == 2": DATA["exp"] % 3 == 1,
    "-smokes + (x > 0) >= 0": ~DATA["smokes"] | (DATA["x"] > 0),
}
_literals = st.tuples(st.booleans(), st.sampled_from(list(_ATOMS)))


@quick
@given(st.lists(st.lists(_literals, min_size=1, max_size=3), min_size=1, max_size=3))
def test_terms_and_conditions_take_not_then_and_then_or(alternatives):
    text = " | ".join(
        " & ".join("!" * is_negated + atom for is_negated, atom in literals)
        for literals in alternatives
    )
    each = [[_ATOMS[atom] != is_negated for is_negated, atom in row] for row in alternatives]
    expected = np.any([np.all(literals, axis=0) for literals in each], axis=0)

    with_spare = sv.SurveyDesign(DATA.assign(spare=np.arange(len(DATA)) == 0))
    kept = with_spare.subset(f"({text}) | spare").weights > 0
    assert kept.tolist()[1:] == expected.tolist()[1:]
    model = sv.SurveyGLM.from_formula(f"y ~ I(size + ({text}))", DESIGN)
    assert_allclose(model.exog[:, 1], DATA["size"] + expected)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ I(x ^ 2) + I(2^-x)", ["I(x^2)", "I(2^-x)"]),
        ("y ~ I(! age%in%-1 : 40)", ["I(!age %in% -1:40)[T.True]"]),
        ("y ~ poly(x, 2, raw = TRUE)", ["poly(x, 2, raw=TRUE)[0]", "poly(x, 2, raw=TRUE)[1]"]),
        ("y ~ I(x**2) + I((group != '^ !') * age)", ["I(x ** 2)", "I((group != '^ !') * age)"]),
        ("y ~ age.map({20: 1}).fillna(0)", ["age.map({20: 1}).fillna(0)"]),
    ],
)
def test_a_term_is_named_as_it_was_typed(formula, names):
    assert sv.SurveyGLM.from_formula(formula, DESIGN).exog_names[1:] == names


def test_a_lone_power_is_the_term_itself():
    with pytest.warns(DataWarning, match=r"write I\(x\^2\)"):
        model = sv.SurveyGLM.from_formula("y ~ (age + x^2) + x > -1", DESIGN)
    assert model.exog_names[1:] == ["I(x > -1)[T.True]", "age", "x"]


def test_text_beside_dates_and_factors():
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["exp"], "D"))
    formula = "y ~ I(day %in% c('2020-01-03')) + ifelse(factor(class) == '10', x, 0)"
    expected = np.column_stack([DATA["exp"] == 2, DATA["x"] * (DATA["class"] == 10)])
    assert_allclose(sv.SurveyGLM.from_formula(formula, data).exog[:, 1:], expected)


def test_a_condition_takes_an_array_by_position():
    shuffled = DATA.sample(frac=1, random_state=0).assign(level=pd.Categorical(DATA["class"]))
    ages = shuffled["age"].to_numpy()
    kept = sv.SurveyDesign(shuffled).subset("pmin(@ages, size) > 30 & as.numeric(level) > 1")
    expected = (np.minimum(ages, shuffled["size"]) > 30) & (shuffled["level"] != 10)
    assert (kept.weights > 0).tolist() == expected.tolist()


def test_cut_has_the_labels_of_r():
    by_count, by_breaks = R["cut_labels"]
    classes = sv.SurveyMNLogit.from_formula("cut(age, 4) ~ 1", DESIGN).fit().predict().columns
    assert classes.tolist() == by_count
    data = pd.DataFrame({"x": [0, 0.123455, 5, 2000] * 3})
    formula = "cut(x, c(-Inf, 0.12345, 0.12346, 1000, 2e5), include.lowest = TRUE) ~ 1"
    assert (
        sv.SurveyMNLogit.from_formula(formula, data).fit().predict().columns.tolist() == by_breaks
    )


# What Python's spelling meant before


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age & 4 > 0)", DATA["age"] // 4 % 2),
        ("I(0 < age & mask)", DATA["age"] // 4 % 2),
        ("I(age // 4 & 1)", DATA["age"] // 4 % 2),
        ("I(-smokes)", ~DATA["smokes"]),
        ("age.apply(lambda v: v > 30 and not v % 2)", (DATA["age"] > 30) & (DATA["age"] % 2 == 0)),
        ("group.isin(first | second)", DATA["group"] != "c"),
        ("group.str[:1].eq('a')", DATA["group"] == "a"),
    ],
)
def test_python_keeps_its_meaning(term, expected):
    mask, first, second = 4, {"a"}, {"b"}  # noqa: F841  (the formula reads them)
    assert_allclose(sv.SurveyGLM.from_formula(f"y ~ {term}", DESIGN).exog[:, 1], expected)


def test_a_condition_keeps_the_exclusive_or_of_truth_values():
    kept = DESIGN.subset("smokes ^ (age > 40)").weights > 0
    assert kept.tolist() == (DATA["smokes"] != (DATA["age"] > 40)).tolist()


def test_own_functions_and_columns_come_first():
    def factor(x):
        return 3 * x

    def offset(x):
        return x + 1

    c = 40  # noqa: F841  (the formula reads it)
    data = DATA.assign(Inf=DATA["size"], cut=DATA["exp"])
    formula = "y ~ factor(age) + offset(x) + I(Inf * (age > c)) + cut + cut(cut, c(-1, 9, 99))"
    res = sv.SurveyGLM.from_formula(formula, data).fit()
    columns = [data["exp"] > 9, 3 * data["age"], data["x"] + 1, data["size"] * (data["age"] > 40)]
    assert_allclose(res.model.exog[:, 1:], np.column_stack([*columns, data["exp"]]))
    expected = res.predict(data)
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), expected)


# Learning


@quick
@given(st.lists(st.integers(1, 4), min_size=12, max_size=12))
def test_frequencies_count_as_rows(freq):
    table = DATA.head(12).assign(n=freq)
    formula = "y ~ poly(age, 2) + ns(x, 3) + center(ifelse(smokes, daily, 0))"
    by_row = sv.SurveyGLM.from_formula(formula, table, freq="n").exog
    by_unit = sv.SurveyGLM.from_formula(formula, table.loc[table.index.repeat(freq)]).exog
    assert_allclose(np.repeat(by_row, freq, axis=0), by_unit, atol=1e-10)


@quick
@given(st.floats(-1e6, 1e6), st.integers(1, 8))
def test_poly_is_orthonormal_wherever_the_variable_lies(shift, degree):
    data = DATA.assign(moved=DATA["age"] + shift)
    basis = sv.SurveyGLM.from_formula(f"y ~ 0 + poly(moved, {degree})", data).exog
    assert_allclose(basis.T @ basis, np.eye(degree), atol=1e-8)
    assert_allclose(basis.sum(axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("formula", [CURVES, "y ~ is.na(income) + ifelse(smokes, daily, 0)"])
def test_what_was_learned_holds_for_other_rows(formula, tmp_path):
    res = fit(formula)
    fitted = res.fittedvalues
    assert_allclose([res.predict(DATA.iloc[[row]]).item() for row in range(4)], fitted[:4])

    pytest.importorskip("pyarrow")
    POPULATION.to_parquet(tmp_path / "frame.parquet", row_group_size=400)
    total = res.synthetic_total(population=sv.Population(tmp_path / "frame.parquet"))
    assert_allclose(total.estimate, 7 * fitted.sum())

    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(DATA.tail(9)), fitted[-9:])
    loaded.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(loaded)).predict(DATA.tail(9)), fitted[-9:])


@pytest.mark.slow
def test_dask_workers_keep_what_was_learned():
    dd = pytest.importorskip("dask.dataframe")
    res = fit(f"{CURVES} + ifelse(smokes, daily, 0) + I(region %in% 'east')")
    streamed = res.greg_total("group", population=dd.from_pandas(POPULATION, npartitions=9))
    assert_same(streamed, res.greg_total("group", population=POPULATION))


@pytest.mark.slow
def test_errors_match_differences():
    formula = "cbind(event, 1 + count) ~ ns(x, 2) + offset(log(z))"
    assert_matches_differences(lambda design: fit(formula, design, family="binomial"))


def test_a_row_that_a_term_has_no_value_for_gets_no_prediction():
    res = fit("y ~ ifelse(income > 20, 'rich', 'poor') + cut(age, c(0, 50, 80))", missing="drop")
    new = pd.DataFrame({"income": [np.nan, 30, 30], "age": [40, 90, 40]})
    with pytest.warns(MissingDataWarning, match="2 rows"):
        assert res.predict(new).isna().tolist() == [True, True, False]
    with pytest.warns(MissingDataWarning, match="1 row"):
        assert res.predict(new[:1]).isna().all()


def test_equal_intervals_take_in_values_beyond_the_sample():
    res = fit("y ~ cut(age, 3)")
    with pytest.warns(DataWarning, match="first or last interval"):
        beyond = res.predict({"age": [1, 99]})
    assert_allclose(beyond, res.predict({"age": [18, 80]}))


# Margins


def test_margins_follow_the_terms():
    in_r = fit("y ~ poly(age, 2) + factor(class, labels = c('a', 'b', 'c', 'd'))")
    in_python = fit("y ~ age + I(age**2) + C(Q('class'))")
    assert_same(in_r.get_margeff(["age", "class"]), in_python.get_margeff(["age", "class"]), 1e-6)
    assert_same(in_r.predictive_margins("class"), in_python.predictive_margins("class"))


def test_a_missing_value_that_is_set_aside_has_no_slope():
    res = fit("y ~ ifelse(is.na(daily), 0, daily)")
    share = np.average(DATA["smokes"], weights=DATA["w"])
    assert_allclose(res.get_margeff().estimate, share * res.params.iloc[1])
    assert_allclose(res.get_margeff(at="median").estimate, res.params.iloc[1])


@pytest.mark.parametrize("term", ["ifelse(age > 40, 1, 0)", "np.where(age > 40, 1, 0)"])
def test_a_jump_has_no_slope(term):
    with pytest.raises(SurveyError, match="steps of"):
        fit(f"y ~ {term}").get_margeff()


# Offsets, trials and families


@pytest.mark.parametrize(
    "design", [DESIGN, DESIGN.to_replicates("jkn")], ids=["linear", "jackknife"]
)
def test_an_offset_term_is_the_keyword(design):
    by_term = fit("cases ~ x + offset(log(size))", design, family="poisson")
    by_keyword = fit("cases ~ x", design, family=sm.families.Poisson, exposure="size")
    assert_same(by_term, by_keyword)
    assert_same(*(res.greg_total("group", population=POPULATION) for res in (by_term, by_keyword)))
    assert_same(by_term.get_margeff(), by_keyword.get_margeff())


def test_offsets_add_up_in_an_adapter():
    half = np.log(DATA["size"]) / 2
    expected = fit("cases ~ x", family="poisson", exposure="size")
    for options in ({"offset": half}, {"exposure": np.exp(half)}):
        formula = "cases ~ x + offset(log(size) / 2)"
        res = sv.SurveyAdapter.from_formula(formula, DESIGN, model=sm.Poisson, **options).fit()
        assert_same(res, expected, rtol=1e-5)
        assert_same(res.get_margeff(), expected.get_margeff(), rtol=1e-5)


def test_an_offset_term_has_its_known_total():
    totals = sv.Population.from_totals(POPULATION[["x", "age"]].sum(), size=len(POPULATION))
    res = fit("y ~ x + offset(age)")
    assert_same(res.greg_total(population=totals), res.greg_total(population=POPULATION))


def test_an_offset_moves_the_slope_of_an_ordered_model():
    formula = "ordered(grade, levels = c('low', 'mid', 'high')) ~ age + x"
    plain = sv.SurveyOrdered.from_formula(formula, DESIGN).fit()
    moved = sv.SurveyOrdered.from_formula(f"{formula} + offset(x)", DESIGN).fit()
    assert_allclose(plain.params - moved.params, [0, 1, 0, 0], atol=1e-7)
    assert_same(*(res.greg_total(population=POPULATION) for res in (moved, plain)), rtol=1e-6)


@pytest.mark.parametrize(
    "design", [DESIGN, DESIGN.to_replicates("jkn")], ids=["linear", "jackknife"]
)
def test_an_offset_moves_the_slope_of_a_cox_model(design):
    formula = "Surv(stop, status) ~ age + x"
    plain = sv.SurveyCox.from_formula(formula, design).fit()
    moved = sv.SurveyCox.from_formula(f"{formula} + offset(x + 50)", design).fit()
    assert_allclose(plain.params - moved.params, [0, 1], atol=1e-7)
    assert_allclose(moved.predict(DATA.head()), plain.predict(DATA.head()) + 50)
    assert_allclose(moved.resid_martingale, plain.resid_martingale, atol=1e-7)
    assert_same(*(res.predict_survival(DATA.head(2), [1, 4]) for res in (moved, plain)), rtol=1e-6)
    tests = [res.proportional_hazards_test().table["pvalue"] for res in (moved, plain)]
    assert_allclose(*tests, rtol=1e-5)


def test_fits_with_other_offsets_are_not_pooled():
    fits = [fit(f"y ~ x + offset({code})") for code in ("log(size)", "sqrt(size)")]
    with pytest.raises(SurveyError, match="not the same model"):
        sv.pool(fits)


def test_cbind_is_two_columns():
    counts = pd.DataFrame({"yes": DATA["cases"], "no": DATA["size"] - DATA["cases"]})
    by_arrays = sv.SurveyGLM(counts, sm.add_constant(DATA["x"]), "binomial", design=DESIGN).fit()
    res = pickle.loads(pickle.dumps(fit("cbind(cases, size - cases) ~ x", family="binomial")))
    assert_same(res, by_arrays)
    assert_allclose([res.llf, res.aic], [by_arrays.llf, by_arrays.aic])


# The other places that take a formula


def test_weighting_steps_take_r():
    design = DESIGN.assign(**FILLED)
    population = POPULATION.assign(**{name: np.tile(FILLED[name], 7) for name in FILLED})
    in_r = "~ factor(group) + poly(age, 2) + is.na(income) + ifelse(smokes, daily, 0)"
    in_python = "~ group + age + I(age**2) + no_income + daily0"
    calibrated = [sv.calibrate(design, formula, population) for formula in (in_r, in_python)]
    assert_same(*(sv.total(each, "y") for each in calibrated))


def test_instruments_are_written_as_in_r():
    design = DESIGN.assign(**FILLED)
    in_r = "y ~ x + log(age) | log(age) + cases + ifelse(smokes, daily, 0)"
    in_python = "y ~ np.log(age) + [x ~ cases + daily0]"
    assert_same(*(sv.SurveyIV.from_formula(formula, design).fit() for formula in (in_r, in_python)))


def test_a_table_has_the_levels_of_its_factors():
    formula = "~ (factor(group, levels = c('c', 'a')) + sch.wide + smokes)^2"
    res = sv.LogLinearIPF.from_formula(formula, DESIGN, missing="drop").fit()
    reordered = DESIGN.assign(group=DATA["group"].map({"c": 1, "a": 2}))
    plain = sv.LogLinearIPF.from_formula(
        "~ (group + sch.wide + smokes)**2", reordered, missing="drop"
    )
    assert_same(res, plain.fit())


def test_a_model_of_nonresponse_takes_r():
    design = DESIGN.assign(told=DATA["grade"].where(DATA["income"].notna()))

    def nonignorable(formula, response):
        return sv.NonignorableResponseModel.from_formula(formula, design, response=response).fit()

    in_r = nonignorable("relevel(factor(told), 'mid') ~ log(age)", "~ I(group %in% c('a'))")
    in_python = nonignorable("C(told, Treatment('mid')) ~ np.log(age)", "~ I(group == 'a')")
    assert_same(in_r, in_python)
