"""Predicted totals from known means, other censuses and members, and their intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError, VarianceWarning
from tests.helpers import FAMILIES, assert_same
from tests.studies import censuses

_RNG = np.random.default_rng(0)
CENSUS = censuses.households(_RNG, _RNG.normal(size=30), np.r_[10, 12, _RNG.integers(20, 99, 28)])
CENSUS["sex"] = _RNG.choice(["f", "m"], len(CENSUS))
CENSUS["need"] = np.array(list("abc"))[CENSUS["poor"] + CENSUS["deprived"]]
SAMPLE = CENSUS.query("area < 20").groupby("area").head(10)  # all of area 0, and none of ten
REST = CENSUS.drop(SAMPLE.index)
BY_PERSON = {"contains_sample": False, "members": "size"}


def fit(formula, family=None, data=SAMPLE):
    return sv.SurveyGLM.from_formula(formula, data, family=family, population=CENSUS).fit()


def limits(estimates, alpha=0.05):
    return estimates.conf_int(alpha).to_numpy()


@pytest.fixture(scope="module")
def linear():
    return fit("log_income ~ x + (1 | area)")


@pytest.fixture(scope="module")
def poisson():
    return fit("visits ~ x + (1 | area)", FAMILIES.Poisson())


@pytest.fixture(scope="module")
def logit():
    return fit("deprived ~ x + (1 | area)", FAMILIES.Binomial())


@pytest.fixture(scope="module")
def classes():
    return sv.SurveyMNLogit.from_formula("need ~ x + (1 | area)", SAMPLE, population=CENSUS).fit()


# Known totals


@pytest.mark.parametrize("method", ["prediction_total", "greg_total", "synthetic_total"])
def test_totals_by_area_give_what_the_frame_gives(method):
    res = fit("log_income ~ x + sex + (1 | area)", data=sv.SurveyDesign(SAMPLE, fpc=len(CENSUS)))
    columns = {"Intercept": 1, "x": CENSUS["x"], "sex[T.m]": CENSUS["sex"] == "m"}
    totals = pd.DataFrame(columns).groupby([CENSUS["region"], CENSUS["area"]]).sum()
    known = sv.Population.from_totals(totals.iloc[::-1])
    for domain in ("area", "region", None):
        found = getattr(res, method)(domain, population=known)
        expected = getattr(res, method)(domain)
        assert_allclose(found.estimate, expected.estimate)
        assert_allclose(found.se, expected.se, rtol=0.01)


def test_known_means_give_battese_harter_and_fullers_predictor(linear):
    by_area = CENSUS.groupby("area")["x"].agg(["size", "mean"])
    totals = pd.DataFrame({"Intercept": by_area["size"], "x": by_area.prod(axis=1)})
    found = linear.prediction_total("area", population=sv.Population.from_totals(totals))

    intercept, slope = linear.params
    residuals = (SAMPLE["log_income"] - intercept - slope * SAMPLE["x"]).groupby(SAMPLE["area"])
    gamma = 1 / (1 + linear.scale / linear.cov_re.iloc[0, 0] / 10)
    fraction = 10 / by_area["size"]
    shift = ((fraction + (1 - fraction) * gamma) * residuals.mean()).fillna(0)
    assert_allclose(found.per_unit().estimate, intercept + slope * by_area["mean"] + shift)


# Another census, and members


def test_a_census_without_the_sample_is_the_rest_of_a_frame_with_it(logit):
    whole = logit.prediction_total("area")[list(range(1, 30))]
    rest = logit.prediction_total("area", population=REST, contains_sample=False)
    seen = SAMPLE.groupby("area")["deprived"].sum().reindex(range(1, 30), fill_value=0)
    assert_allclose(rest.estimate + seen, whole.estimate)
    assert_allclose(rest.se, whole.se)
    assert_array_equal(rest.conf_int().add(seen, axis=0), whole.conf_int())
    assert (rest.notes.str.contains("synthetic") == (seen.index >= 20)).all()


def test_a_census_may_cover_some_areas_and_have_domains_of_its_own(linear):
    options = {"of": censuses.is_poor, **BY_PERSON}
    part = CENSUS.query("15 <= area < 25").assign(district=lambda frame: frame["area"] + 100)
    found = linear.prediction_total("district", population=part, **options)
    expected = linear.prediction_total("area", **options)[list(range(15, 25))]
    assert_allclose(found.se, expected.se)
    assert_array_equal(limits(found), limits(expected))


def test_a_census_in_other_units_warns(linear):
    with pytest.warns(DataWarning, match="in the same units"):
        linear.prediction_total(population=CENSUS.eval("x = 1000 * x"), contains_sample=False)


@pytest.mark.parametrize("area_term", ["", " + (1 | area)"])
@pytest.mark.parametrize("contains_sample", [True, False])
def test_members_share_one_outcome(area_term, contains_sample):
    """Persons with outcomes of their own would have m p q in place of m**2 p q."""
    res = fit("deprived ~ x" + area_term, FAMILIES.Binomial())
    found = res.prediction_total("area", members="size", contains_sample=contains_sample)
    unseen = REST if contains_sample else CENSUS
    persons = unseen.loc[unseen.index.repeat(unseen["size"])]
    apart = res.prediction_total("area", population=persons, contains_sample=False)

    def by_area(values):
        return values.groupby(CENSUS["area"]).sum().reindex(range(30), fill_value=0)

    chance = res.predict(unseen)
    shared = by_area(unseen["size"] * (unseen["size"] - 1) * chance * (1 - chance))
    seen = by_area(SAMPLE["size"] * SAMPLE["deprived"]) * contains_sample
    assert_allclose(found.estimate, apart.estimate.add(seen, fill_value=0))
    assert_allclose(found.se**2, (apart.se**2).add(shared, fill_value=0))
    assert_allclose(found.per_unit().estimate, found.estimate / by_area(CENSUS["size"]))


def test_members_of_classes_add_to_the_persons(classes):
    found = classes.prediction_total("area", members="size")
    persons = CENSUS.groupby("area")["size"].sum()
    assert_array_equal(limits(found.sum(over="need")), np.c_[persons, persons])
    seen = SAMPLE.query("area == 0").groupby("need")["size"].sum()
    assert_array_equal(found[0].estimate, seen.reindex(list("abc"), fill_value=0))


def test_every_kind_of_census_counts_members_alike(tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    res = fit("log_income ~ sex + (1 | area)")
    frame = CENSUS.query("area > 4")[["area", "sex", "size"]]
    frame.to_parquet(tmp_path / "census.parquet", row_group_size=500)
    options = {"of": censuses.is_poor, **BY_PERSON}
    expected = res.prediction_total("area", population=frame, **options)
    for population in (
        sv.Population(frame.value_counts().reset_index(name="N"), counts="N"),
        sv.Population(tmp_path / "census.parquet"),
        sv.Population(dd.from_pandas(frame, npartitions=3)),
    ):
        found = res.prediction_total("area", population=population, **options)
        assert_same(found, expected)
        assert_array_equal(limits(found.per_unit()), limits(expected.per_unit()))


def test_totals_of_other_units_are_not_combined_in_silence(poisson):
    for options in ({"members": "size"}, {"contains_sample": False}):
        with pytest.warns(VarianceWarning, match="outcomes of unsampled units"):
            poisson.prediction_total("area", **options) - poisson.prediction_total("area")
    by_area = poisson.prediction_total("area", **BY_PERSON).sum()
    assert_allclose((by_area - poisson.prediction_total("sex", **BY_PERSON).sum()).se, 0, atol=1)


def test_wrong_arguments_are_named(poisson):
    with pytest.raises(TypeError, match="contains_sample must be True or False"):
        poisson.prediction_total(contains_sample="no")
    with pytest.raises(TypeError, match="members must be the name"):
        poisson.prediction_total(members=CENSUS["size"])
    with pytest.raises(SurveyError, match="'sizes'"):
        poisson.prediction_total(members="sizes")


# Intervals


def posterior_totals(res, outcome, draws=4000):
    """Draw each area's total from the exact posterior, with flat priors, by importance sampling."""
    rng = np.random.default_rng(1)
    is_count = outcome == "visits"
    t = rng.standard_t(5, (2000, 3))
    coefficients = res.params.to_numpy() + 1.2 * res.bse.to_numpy() * t[:, :2]
    sd = np.sqrt(res.cov_re.iloc[0, 0]) * np.exp(0.4 * t[:, 2])
    z = np.linspace(-4.5, 4.5, 46)

    def eta(rows, frame):
        return coefficients[rows, :1] + coefficients[rows, 1:] * frame["x"].to_numpy()

    at_nodes = eta(slice(None), SAMPLE)[..., None] + sd[:, None, None] * z
    cumulant = np.exp(at_nodes) if is_count else np.logaddexp(0, at_nodes)
    loglikes = SAMPLE[[outcome]].to_numpy() * at_nodes - cumulant
    by_area = np.pad(loglikes.reshape(len(t), 20, 10, -1).sum(axis=2), [(0, 0), (0, 10), (0, 0)])
    joint = by_area - z**2 / 2
    log_weights = special.logsumexp(joint, axis=2).sum(axis=1) + np.log(sd)
    rows = rng.choice(len(t), draws, p=special.softmax(log_weights - stats.t.logpdf(t, 5).sum(1)))

    below = special.softmax(joint, axis=2).cumsum(axis=2)[rows] < rng.random((draws, 30, 1))
    effects = sd[rows, None] * (z[below.sum(axis=2)] + rng.uniform(-0.1, 0.1, (draws, 30)))
    predictors = eta(rows, REST) + effects[:, REST["area"]]
    if is_count:
        outcomes = rng.poisson(np.exp(predictors))
    else:
        outcomes = rng.binomial(1, special.expit(predictors))
    return outcomes @ np.eye(30)[REST["area"]] + np.bincount(SAMPLE["area"], SAMPLE[outcome], 30)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "outcome"), [("poisson", "visits"), ("logit", "deprived")])
def test_limits_are_those_of_the_exact_posterior(request, name, outcome):
    res = request.getfixturevalue(name)
    totals = posterior_totals(res, outcome)
    found = res.prediction_total("area")
    lower, upper = limits(found).T
    tails = np.array([totals < lower, totals > upper]).mean(axis=1)[:, 2:]
    assert tails.max() < 0.04
    assert_allclose(tails.mean(axis=1), 0.025, atol=0.015)  # whole limits leave less
    lower, upper = limits(found.sum())[0]
    assert_allclose(pd.Series(totals.sum(axis=1)).between(lower, upper).mean(), 0.95, atol=0.02)


@pytest.mark.parametrize(
    ("family", "total_of"),
    [
        (FAMILIES.Binomial(), lambda units: stats.binom(units, 0.1)),
        (FAMILIES.Poisson(), lambda units: stats.poisson(units * 0.1)),
    ],
)
def test_with_known_coefficients_limits_are_the_familys_quantiles(family, total_of):
    sample = pd.DataFrame({"y": range(6), "units": np.round(1e8 * total_of(1).pmf(range(6)))})
    design = sv.SurveyDesign(sample.query("units > 0"), freq="units")
    res = sv.SurveyGLM.from_formula("y ~ 1", design, family=family).fit()
    sizes = np.array([1, 4, 17, 60, 300, 2500])
    cells = sv.Population(pd.DataFrame({"cell": sizes, "N": sizes}), counts="N")
    found = res.prediction_total("cell", population=cells, contains_sample=False)
    assert_array_equal(limits(found).T, total_of(sizes).interval(0.95))


def test_an_unsampled_areas_limits_are_lognormal(linear):
    """Its residuals average out in a large area, which leaves the area's effect."""
    area = sv.Population(pd.DataFrame({"area": [99], "x": 0.0, "N": 1e6}), counts="N")
    options = {"population": area, "contains_sample": False}
    logs = linear.prediction_total(**options).per_unit()
    incomes = linear.prediction_total(of=np.exp, **options).per_unit()
    assert_allclose(limits(incomes), np.exp(limits(logs) + linear.scale / 2), rtol=0.01)
    poor = linear.prediction_total(of=censuses.is_poor, **options).per_unit()
    rates = stats.norm.cdf(censuses.LINE, limits(logs)[:, ::-1], np.sqrt(linear.scale))
    assert_allclose(limits(poor), rates, rtol=0.06)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.001, 0.9), st.booleans())
def test_limits_of_counts_are_whole_nested_and_possible(poisson, logit, alpha, is_count):
    res, outcome = (poisson, "visits") if is_count else (logit, "deprived")
    found = res.prediction_total("area")
    lower, upper = limits(found, alpha).T
    wider_lower, wider_upper = limits(found, alpha / 2).T
    seen = np.bincount(SAMPLE["area"], SAMPLE[outcome], 30)
    most = np.inf if is_count else seen + np.bincount(REST["area"])
    assert_array_equal([lower, upper], np.round([lower, upper]))
    ordered = [seen, wider_lower, lower, found.estimate, upper, wider_upper]
    assert (np.diff(ordered, axis=0) >= 0).all() and (wider_upper <= most).all()
    assert lower[0] == upper[0] == seen[0]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("visits ~ x", FAMILIES.Poisson()),
        ("visits ~ sex", FAMILIES.Poisson(FAMILIES.links.Identity())),
        ("visits ~ x", FAMILIES.NegativeBinomial(alpha=1)),
        ("wealth ~ x", FAMILIES.Gamma(FAMILIES.links.Log())),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_models_without_an_area_effect_stay_above_what_was_seen(formula, family):
    found = fit(formula, family).prediction_total("area")[1]
    seen = SAMPLE.query("area == 1")[formula.split()[0]].sum()
    assert found.conf_int(method="wald")["lower"].item() < seen <= limits(found)[0, 0] + 1e-9


def test_a_head_count_far_in_the_tail_has_a_short_interval(linear):
    assert limits(linear.prediction_total("area", of=lambda y: y < -1.5)).max() <= 1


def test_sums_have_the_limits_of_the_same_total_predicted_at_once(poisson, logit, classes):
    for res in (logit, classes):
        crossed = res.prediction_total(["region", "area", "sex"])
        for kept, others in [("area", ["region", "sex"]), ("region", ["area", "sex"])]:
            assert_array_equal(limits(crossed.sum(over=others)), limits(res.prediction_total(kept)))
    areas = poisson.prediction_total("area")
    pair = limits(areas[[28, 29]].sum())
    assert_array_equal(limits(areas[28] + areas[29]), pair)
    assert_array_equal(limits(areas.contrast({28: 1, 29: 1})), pair)
    difference = areas[28] - areas[29]
    assert_allclose(limits(difference), difference.conf_int(method="wald"))


def test_rates_selections_and_files_keep_the_limits(poisson, logit):
    sizes = np.bincount(CENSUS["area"])[:, None]
    for res in (poisson, logit):
        found = res.prediction_total("area")
        assert_array_equal(limits(found.per_unit()), limits(found) / sizes)
        assert_array_equal(limits(found[[25, 3]]), limits(found)[[25, 3]])
        assert_array_equal(limits(pickle.loads(pickle.dumps(found))), limits(found))
        shared = pickle.loads(pickle.dumps(found[[25, 3]].remove_data()))
        assert_array_equal(limits(shared, 0.2), limits(found[[25, 3]], 0.2))
        assert_array_equal(limits(shared.sum()), limits(found[[25, 3]].sum()))


def test_shares_of_predicted_totals_stay_within_zero_and_one(poisson, classes):
    by_class = classes.prediction_total("area")
    assert_array_equal(limits(by_class.proportions()), limits(by_class.per_unit()))
    assert limits(poisson.prediction_total("area").proportions()).min() >= 0


def test_imputations_widen_the_limits_and_keep_them_whole(poisson):
    fits = [
        fit("visits ~ x + (1 | area)", FAMILIES.Poisson(), SAMPLE.eval(f"visits = visits + {more}"))
        for more in ("0", "(area == 5)", "3 * (area == 5)")
    ]
    pooled = limits(sv.pool(fits).prediction_total("area", **BY_PERSON))
    alone = limits(poisson.prediction_total("area", **BY_PERSON))
    assert_array_equal(pooled, np.round(np.maximum(pooled, 0)))
    assert np.diff(pooled[5]) > 2 * np.diff(alone[5])


@pytest.mark.slow
def test_rates_by_person_are_covered_in_another_census():
    coverage = censuses.run(censuses.CASES["poverty by person, another census"], 25)["coverage"]
    assert 0.93 <= coverage <= 0.97
