import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels import simulation
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import POPULATION

FRAME = POPULATION.assign(block=np.arange(4000) // 20)
DRAWS = {
    "simple": lambda rng: simulation.simple_sample(FRAME, 1500, rng=rng),
    "stratified": lambda rng: simulation.stratified_sample(
        FRAME, "status", {"low": 30, "mid": 900, "high": 60}, rng=rng
    ),
    "cluster": lambda rng: simulation.cluster_sample(FRAME, "block", 90, rng=rng),
    "two stages": lambda rng: simulation.cluster_sample(
        FRAME, "block", 300, strata="sex", within=3, rng=rng
    ),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_drawn_designs_are_unbiased_with_the_right_variance(name):
    study = simulation.repeat(
        DRAWS[name], {"HT": lambda d: sv.total(d, "y")}, FRAME["y"].sum(), draws=200, rng=1
    )
    row = study.summary_frame().iloc[0]
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert abs(row["mean_se"] - row["sd"]) < 3 * row["sd_mcse"]


def test_the_summary_by_hand():
    values = iter([8.0, 10, 12, 14])

    def estimator(value, factor=1):
        return pd.DataFrame(
            {"estimate": factor * value, "se": 1, "lower": value - 3, "upper": value + 3}, ["t"]
        )

    study = simulation.repeat(
        lambda rng: next(values),
        {"a": estimator, "b": lambda v: estimator(v, 2)},
        {"t": 10},
        draws=4,
    )
    table = study.summary_frame()
    expected = {
        "bias": 1,
        "sd": np.sqrt(20 / 3),
        "rmse": np.sqrt(6),
        "coverage": 0.75,
        "width": 6,
        "marde": 20,
        "bias_mcse": np.sqrt(20 / 3) / 2,
    }
    assert_allclose(table.loc["a", "t"][list(expected)], list(expected.values()))
    assert_allclose(table["design_effect"], [1, 4])


def test_failed_draws_are_counted():
    def fragile(design):
        if design.data["y"].mean() > FRAME["y"].mean():
            raise SurveyError("too high")
        return sv.mean(design, "y")

    estimators = {"fragile": fragile, "sound": lambda design: sv.mean(design, "y")}
    with pytest.warns(DataWarning, match=r"'fragile' failed in .* too high"):
        study = simulation.repeat(DRAWS["simple"], estimators, FRAME["y"].mean(), draws=20, rng=0)
    table = study.summary_frame()
    assert 0 < table["failed"].iloc[0] == len(study.failures) == 20 - table["draws"].iloc[0]
    again = simulation.repeat(DRAWS["simple"], {"sound": estimators["sound"]}, 0, draws=5, rng=0)
    assert_allclose(again.draws["sound"], study.draws["sound"][:5])


def test_nonresponse_follows_its_probabilities():
    design = simulation.add_nonresponse(
        DRAWS["simple"](0), lambda d: 0.3 + 0.6 * d["event"], hide="y", rng=0
    )
    assert_allclose(design.data.groupby("event")["responded"].mean(), [0.3, 0.9], atol=0.05)
    assert design.data["y"].notna().equals(design.data["responded"])


def test_an_impossible_sample_is_refused():
    with pytest.raises(SurveyError, match=r"Cannot draw 9000 of .* 'low'"):
        simulation.stratified_sample(FRAME, "status", {"low": 9000, "mid": 2, "high": 2})


def test_the_labour_force_has_the_papers_shape():
    people = sv.datasets.simulate_labour_force()
    assert_allclose(
        np.corrcoef(people["jobseeker"] == "yes", people["status"] == "unemployed")[0, 1],
        0.83,
        atol=0.02,
    )
    assert_allclose(
        1 - people.groupby("jobseeker", observed=True)["response_probability"].mean(),
        [0.076, 0.114],
        atol=0.005,
    )


def test_pps_sample_draws_in_proportion_and_takes_large_units_for_certain():
    frame = pd.DataFrame({"size": [1, 2, 3, 4, 50, 2, 2, 4, 8, 4], "h": [0] * 5 + [1] * 5})
    chance = np.array([0.2, 0.4, 0.6, 0.8, 1, 0.2, 0.2, 0.4, 0.8, 0.4])
    taken = np.zeros(10)
    for seed in range(60):
        weights = simulation.pps_sample(frame, "size", {0: 3, 1: 2}, strata="h", rng=seed).weights
        assert len(weights) == 5
        assert_allclose(weights, 1 / chance[weights.index])
        taken[weights.index] += 1
    assert (np.abs(taken - 60 * chance) <= 3.5 * np.sqrt(60 * chance * (1 - chance))).all()
    with pytest.raises(SurveyError, match="not positive"):
        simulation.pps_sample(frame, "h", 3)
