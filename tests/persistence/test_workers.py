"""Dask's workers get coefficients and learned transforms, and no row of the sample."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import MODELS, POPULATION, assert_same
from tests.persistence.test_without_data import (
    DESIGN,
    ROWS,
    Centred,
    assert_no_row_in,
    relative,  # noqa: F401  (a formula calls it)
)

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
cloudpickle = pytest.importorskip("cloudpickle")

UNITS = POPULATION[["x", "z", "group", "sex", "area"]].iloc[1000:2600].assign(name="anybody")


@contextlib.contextmanager
def as_on_a_cluster():
    """Run each graph after it has been through a pickle, and list those pickles."""
    sent = []

    def scheduler(graph, keys, **options):
        tasks = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        sent.append(cloudpickle.dumps(dict(tasks)))
        return dask.get(pickle.loads(sent[-1]), keys, **options)

    with dask.config.set(scheduler=scheduler):
        yield sent


def greg(model):
    return lambda population: model().fit().greg_total("sex", population=population)


def linear(terms):
    return sv.SurveyGLM.from_formula(f"y ~ {terms}", DESIGN)


def predicted(terms, of):
    return lambda population: linear(terms).fit().prediction_total(population=population, of=of)


def calibrated(terms):
    return lambda population: sv.total(sv.calibrate(DESIGN, terms, population), "y")


ON_WORKERS = {
    name: greg(lambda name=name: MODELS[name](DESIGN, "np.log(z)")) for name in ("tobit", "adapter")
} | {
    "names": greg(lambda: linear("I(name.str.len()) + center(x)")),
    "areas": predicted("np.log(z) + (1 | area)", of=lambda y: y < 12),
    "calibration": calibrated("~ np.log(z) + group"),
}
AT_THE_CALLER = {
    "anchors": greg(lambda: linear("I(z / z.max() > 0.5) + I(group == 'a')")),
    "predict": greg(lambda: Centred.from_formula("y ~ x", DESIGN)),
    "of": predicted("x", of=lambda y: y < ROWS["y"].median()),
    "calibration": calibrated("~ relative(z)"),
    "subset": lambda population: greg(lambda: linear("x"))(
        sv.Population(population).subset("x > @ROWS.x.min() - 9")
    ),
}


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@pytest.mark.parametrize(
    ("estimate", "on_workers"),
    [pytest.param(call, True, id=name) for name, call in ON_WORKERS.items()]
    + [pytest.param(call, False, id=f"{name} at caller") for name, call in AT_THE_CALLER.items()],
)
def test_no_row_is_sent(estimate, on_workers):
    units = UNITS[UNITS["z"] < ROWS["z"].max()]
    with as_on_a_cluster() as sent:
        streamed = estimate(dd.from_pandas(units, npartitions=2))
    assert_same(streamed, estimate(units), rtol=1e-5)
    assert_no_row_in(b"".join(sent))
    assert any(b"Predictors" in graph for graph in sent) == on_workers


def test_a_cut_point_equals_single_precision_values_away_from_the_sample():
    sample = pd.DataFrame({"y": [1.0, 2, 5, 7], "bmi": [17, 18, 19, 20.0], "w": 2})
    fit = sv.SurveyGLM.from_formula("y ~ I(bmi > 18.1)", sample, weights="w").fit()
    units = pd.DataFrame({"bmi": np.float32([18.1] * 4 + [19] * 4)})
    total = fit.synthetic_total(population=dd.from_pandas(units, npartitions=2))
    assert_allclose(total.estimate, 4 * 1.5 + 4 * 6)
    assert_allclose(fit.remove_data().predict(units), [1.5] * 4 + [6] * 4)
