import copy
import gzip
import importlib.util
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.data.namespace import Formula
from surveymodels.errors import ConvergenceWarning, DataWarning, SurveyError
from surveymodels.persistence import storage
from tests import stored
from tests.helpers import MODELS, POPULATION, SAMPLE, assert_same, design_of


def _saved_and_loaded(item):
    if not isinstance(item, storage.Stored):
        return pickle.loads(pickle.dumps(item))
    file = io.BytesIO()
    item.save(file)
    return type(item).load(io.BytesIO(file.getvalue()))


def _assert_whole(objects, expected):
    assert objects.keys() == expected.keys()
    for name, item in objects.items():
        assert_allclose(stored.numbers(item), expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    if "transform and use_t" in objects:
        assert objects["transform and use_t"].note == "wave 1"


@pytest.mark.filterwarnings("ignore::surveymodels.errors.IdentificationWarning")
def test_everything_survives_saving():
    objects = stored.build()
    _assert_whole(
        {name: _saved_and_loaded(item) for name, item in objects.items()},
        {name: stored.numbers(item) for name, item in objects.items()},
    )


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_still_opens(version):
    content = gzip.decompress((stored.FOLDER / f"format_{version}.pickle.gz").read_bytes())
    _assert_whole(*pickle.loads(content))


def test_a_stored_fit_names_no_internals():
    strings = {
        str(arg)
        for _, arg, _ in pickletools.genops(
            pickle.dumps(MODELS["mnlogit"](design_of(), "bs(x, 4)").fit())
        )
    }
    modules = {
        text
        for text in strings
        if isinstance(text, str) and text.startswith(("surveymodels", "patsy"))
    }
    assert modules <= {
        "surveymodels.common.storage",
        "surveymodels.common.portable",
        "surveymodels.data.namespace",
    }


@pytest.mark.slow
def test_a_saved_fit_opens_in_another_process(tmp_path):
    def capped(values, limit=1):
        return values.clip(upper=limit)

    fit = sv.SurveyMNLogit.from_formula(
        "status ~ capped(x)", design_of(), population=POPULATION
    ).fit()
    fit.save(tmp_path / "fit.pickle")
    code = "import sys, surveymodels as sv; fit = sv.SurveyResults.load(sys.argv[1]); "
    code += "print(fit.greg_total().se.iloc[0])"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.pickle"])
    assert_allclose(float(printed), fit.greg_total().se.iloc[0])


def test_a_local_function_is_rebuilt_from_source_on_another_python(monkeypatch):
    shift = 5

    def lifted(values):
        return (values + shift) ** 2

    fit = sv.SurveyGLM.from_formula("y ~ lifted(x)", design_of()).fit()
    content = pickle.dumps(fit)
    monkeypatch.setattr(importlib.util, "MAGIC_NUMBER", b"other")
    assert_same(pickle.loads(content), fit)


def test_a_fit_that_did_not_converge_stays_so():
    with pytest.warns(ConvergenceWarning):
        fit = MODELS["mnlogit"](design_of(), "x").fit(maxiter=1)
    again = copy.deepcopy(fit)
    assert not again.converged
    assert_same(again, fit)


def test_a_newer_format_is_refused(monkeypatch):
    content = pickle.dumps(design_of())
    monkeypatch.setattr(storage, "FORMAT_VERSION", 0)
    with pytest.raises(SurveyError, match="Upgrade"):
        pickle.loads(content)


@pytest.mark.parametrize("change", ["rows", "values", "key"])
def test_a_changed_population_file_is_reported_on_loading(change, tmp_path):
    frame, file = POPULATION[["x"]].iloc[:50], tmp_path / "area=1" / "part.parquet"
    file.parent.mkdir()
    frame.to_parquet(file)
    content = pickle.dumps(MODELS["linear"](design_of(), "x", population=tmp_path).fit())
    pickle.loads(content)
    if change == "key":
        file.parent.rename(tmp_path / "area=2")
    else:
        (frame[:5] if change == "rows" else frame + 1).to_parquet(file)
    with pytest.warns(DataWarning, match="Population is not what was saved"):
        pickle.loads(content)


def test_a_fit_whose_class_has_changed_says_so_in_its_summary(monkeypatch):
    content = pickle.dumps(stored.Censored.from_formula("y ~ x", design_of(SAMPLE[:90])).fit())
    original = stored.Censored.loglikeobs
    monkeypatch.setattr(stored.Censored, "loglikeobs", lambda model, p: original(model, 0.9 * p))
    with pytest.warns(DataWarning, match="has become"):
        loaded = pickle.loads(content)
    assert "not what was saved" in " ".join(str(loaded.summary()).split())


def test_parameters_of_format_1_are_against_the_first_class():
    design = design_of(SAMPLE[:90])
    fit = sv.SurveyMNLogit.from_formula("C(group) ~ x", design).fit()
    formula = Formula("C(group, Treatment('b')) ~ x", {})
    model = storage.restore(1, None, "SurveyMNLogit.from_formula", (formula, design), {})
    assert_same(storage.restore(1, model, "_restore_fit", fit._recipe.args, {}), fit)
    with pytest.warns(DataWarning, match="do not fit the model"):
        storage.restore(1, model, "_restore_fit", (fit._recipe.args[0] + 1, True, 3), {})
    with pytest.warns(DataWarning, match="fitted again"):
        assert_same(storage.restore(1, model, "_restore_fit", (np.zeros(3), True, 3), {}), fit)


def test_every_path_that_a_released_file_may_name_is_found():
    """A user's stored function may refer to any public name, which pickle keeps by its module."""
    for line in (stored.FOLDER / "released_paths.txt").read_text().splitlines():
        module, name = line.split()
        loaded = pickle.loads(f"c{module}\n{name}\n.".encode())
        assert loaded.__name__ == name
        assert loaded is getattr(sv, name, loaded)


def _stored_settings(item):
    return set(pickle.loads(pickle.dumps(item.__reduce__()[2]))["settings"])


def test_a_users_attributes_are_stored_and_the_packages_are_not():
    design = design_of()
    fit = MODELS["linear"](design, "x").fit()
    table = sv.crosstab(design, "sex", "event")
    for item in (design, fit, table, sv.Population(POPULATION), sv.pool([fit, fit])):
        assert _stored_settings(item) <= {"use_t"}
        item.note = "wave 1"
        assert _saved_and_loaded(_saved_and_loaded(item)).note == "wave 1"
        assert _saved_and_loaded(copy.copy(item)).note == "wave 1"
    fit.nobs = 3
    assert _saved_and_loaded(fit).nobs == 3
    assert _saved_and_loaded(design.subset("x > 0").assign(one=1)).note == "wave 1"


class Shifted(sv.SurveyLikelihoodModel):
    """A model whose constructor takes an argument that it does not pass on."""

    def __init__(self, endog, exog, shift, **keywords):
        self.shifts = [shift]
        super().__init__(endog, exog, **keywords)

    def loglikeobs(self, params):
        return -((self.endog - self.shifts[0] - self.exog @ params) ** 2) / 2


def test_a_users_constructor_is_left_alone_and_its_call_is_stored():
    assert not hasattr(Shifted.__init__, "__wrapped__")
    model = Shifted(SAMPLE["y"], np.ones((len(SAMPLE), 1)), 3.0, design=design_of())
    mean = sv.mean(design_of(), "y").estimate.item()
    first = model.fit()
    model.shifts[0] = 5.0
    assert_allclose(_saved_and_loaded(first).params, mean - 3)
    assert_allclose(_saved_and_loaded(model).fit().params, mean - 5)


def test_predicted_totals_keep_the_limits_that_they_were_saved_with():
    fits = [MODELS["logit"](design_of(), "x").fit()] * 2
    for res in (fits[0], sv.pool(fits)):
        earlier = storage.restore(3, res, "prediction_total", (), {"population": POPULATION})
        current = res.prediction_total(population=POPULATION)
        assert (earlier.conf_int() % 1 != 0).all(axis=None)
        for totals in (earlier, current):
            assert_allclose(_saved_and_loaded(totals).conf_int(), totals.conf_int())


def test_earlier_predicted_totals_are_benchmarked_as_they_were():
    res = MODELS["logit"](design_of(), "x").fit()
    earlier = storage.restore(2, res, "prediction_total", ("area",), {"population": POPULATION})
    raised = earlier.benchmark(1.1 * earlier.estimate.sum())
    assert_allclose(raised.estimate, 1.1 * earlier.estimate)
