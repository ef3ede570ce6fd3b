"""One frame gives one answer, whichever library or file it came through."""

import tempfile
import unicodedata
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError
from tests.helpers import errors_of, values_of

ROWS = 90
GRADES = ["low", "mid", "high"]


def simulated(rng):
    def drawn(values):
        return rng.permutation(np.resize(values, ROWS))

    frame = pd.DataFrame(
        {
            "stratum": drawn(["01", "06"]),
            "psu": drawn(np.arange(4, dtype="int8")),
            "w": drawn(np.array([0, 90, 100, 110, 120, 100, 90], "int8")),
            "age": rng.integers(18, 100, ROWS).astype("int8"),
            "smokes": drawn([0, 1, 0, 1, np.nan]),
            "town": drawn(["Bern", "Zürich"]),
            "grade": pd.Categorical(drawn(GRADES), GRADES, ordered=True),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 99, ROWS), "D"),
            "y": rng.normal(size=ROWS),
        }
    )
    frame["town"] = frame["town"].mask(frame["age"] % 2 == 0, frame["town"].str.normalize("NFD"))
    return frame


def coded(frame):
    """The frame as a statistical package holds it: codes, doubles and plain text."""
    numbers = frame.assign(grade=frame["grade"].cat.codes)
    kinds = dict.fromkeys(["psu", "w", "age", "grade"], float)
    return numbers.astype(kinds | {"stratum": object, "town": object})


def clean(frame):
    wide = frame.astype(dict.fromkeys(["psu", "w", "age"], "int64"))
    return wide.assign(town=wide["town"].str.normalize("NFC"))


def polars(frame, path):
    pl = pytest.importorskip("polars")
    grades = pl.col("grade").cast(str).cast(pl.Enum(GRADES))
    return pl.from_pandas(frame).with_columns(grades, pl.col("stratum").cast(pl.Categorical))


def parquet(frame, path, **options):
    frame.to_parquet(path, **options)
    return path


def polars_file(frame, path):
    polars(frame, path).write_parquet(path)
    return path


def dask(frame, path):
    return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)


def stata(frame, path):
    frame.to_stata(path, write_index=False, version=118, convert_dates={"date": "td"})
    return pd.read_stata(path, convert_missing=True)


def sas(frame, path):
    days = (frame["date"] - pd.Timestamp("1960-01-01")).dt.days.astype(float)
    pytest.importorskip("pyreadstat").write_xport(
        coded(frame).assign(date=days), str(path), file_format_version=5, table_name="S"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "xport file may be corrupted")
        loaded = pd.read_sas(path, format="xport", encoding=None)  # bytes, and zeros as 5e-79
    # pandas reads neither dates nor labels from a transport file.
    grades = pd.Categorical.from_codes(loaded["grade"].astype(int), GRADES, ordered=True)
    return loaded.assign(date=pd.to_datetime(loaded["date"], unit="D", origin="1960"), grade=grades)


def spss(frame, path):
    labels = {"grade": dict(enumerate(GRADES))}
    pytest.importorskip("pyreadstat").write_sav(
        coded(frame), str(path), variable_value_labels=labels
    )
    loaded = pd.read_spss(path)  # which sorts the labels
    return loaded.assign(grade=loaded["grade"].cat.set_categories(GRADES, ordered=True))


ROUTES = {
    "pandas": lambda frame, path: frame,
    "nullable": lambda frame, path: frame.convert_dtypes(),
    "arrow": lambda frame, path: pd.read_parquet(parquet(frame, path), dtype_backend="pyarrow"),
    "polars": polars,
    "lazy": lambda frame, path: polars(frame, path).lazy(),
    "file": lambda frame, path: parquet(frame, path, row_group_size=50),
    "polars file": polars_file,
    "folder": lambda frame, path: parquet(frame, path, partition_cols=["stratum"]),
    "dask": dask,
    "stata": stata,
    "sas": sas,
    "spss": spss,
}
CONDITIONS = [
    "smokes != 1 or age * 2 > 150",
    "not (smokes in [0] and town == 'Zürich')",
    "~(smokes == 1) | grade > 'low' | date > '2020-03-20'",
    "stratum == '01' or smokes not in [1]",
]
FORMULA = "y ~ I(age * age) + I(town == 'Zürich') + I(date > '2020-02-15')"
FORMULA += " + grade.cat.codes + C(stratum)"


def answers(source, condition):
    sample = sv.read_data(source) if isinstance(source, Path) else source
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissingDataWarning)
        design = sv.SurveyDesign(sample, weights="w", strata="stratum", psu="psu")
        part = design.subset(condition)
        fit = sv.SurveyGLM.from_formula(FORMULA, part).fit()
        population = sv.Population(source, counts="age").subset(condition)
        return [
            sorted(design.data["age"][design.subset(each).weights > 0]) for each in CONDITIONS
        ], [
            sv.mean(part, "smokes", domain=["grade", "town"]),
            fit,
            fit.greg_total(["stratum", "town"], population=population),
        ]


def entries(result):
    return list(map(str, (result.params if hasattr(result, "params") else result.estimate).index))


@pytest.mark.filterwarnings("ignore::surveymodels.errors.VarianceWarning")
@seed(0)
@settings(max_examples=2, deadline=None, database=None, phases=[Phase.generate])
@given(st.integers(0, 2**32), st.sampled_from(CONDITIONS))
@pytest.mark.slow
def test_every_route_gives_one_answer(number, condition):
    frame = simulated(np.random.default_rng(number))
    subsets, expected = answers(clean(frame), condition)
    with tempfile.TemporaryDirectory() as folder:
        for name, route in ROUTES.items():
            try:
                source = route(frame, Path(folder) / name)
            except pytest.skip.Exception:
                continue
            ages, results = answers(source, condition)
            assert ages == subsets, name
            for actual, each in zip(results, expected, strict=True):
                assert entries(actual) == entries(each), name
                assert_allclose(values_of(actual), values_of(each), 1e-8, 1e-9, err_msg=name)
                assert_allclose(errors_of(actual), errors_of(each), 1e-8, 1e-9, err_msg=name)


DAYS = pd.to_datetime(["2020-01-31", "2020-06-01"])
KEYS = {
    "padded": ["01", "10"],
    "digits": ["1", "2"],
    "single": np.array([0.1, 0.2], "float32"),
    "decimal": [Decimal("1.50"), Decimal("2.00")],
    "boolean": [False, True],
    "day": DAYS.date,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "duration": DAYS - DAYS[0],
    "signs": ["a/b=50%", unicodedata.normalize("NFD", "Zürich")],
}


def keyed(values):
    rows = np.arange(12)
    return pd.DataFrame({"key": pd.Series(values).array[rows % 2], "x": rows % 5, "y": rows**2})


def assert_as_in_memory(frame, source):
    fit = sv.SurveyGLM.from_formula("y ~ x + C(key)", frame).fit()
    first = frame["key"][0]  # noqa: F841
    populations = [sv.Population(each).subset("key != @first") for each in (source, frame)]
    assert_allclose(*(fit.synthetic_total("key", population=p).estimate for p in populations))


@pytest.mark.parametrize("kind", KEYS)
def test_a_folders_keys_have_the_type_that_pandas_saved(kind, tmp_path):
    frame = keyed(KEYS[kind])
    assert_as_in_memory(frame, parquet(frame, tmp_path, partition_cols=["key"]))


@pytest.mark.parametrize("values", [[0.5, 1.0], DAYS, DAYS.to_period("Q"), DAYS.astype(str)])
def test_keys_without_a_saved_type_meet_the_samples(values, tmp_path):
    frame = keyed(values)
    for key, part in frame.groupby("key"):
        folder = tmp_path / f"key={key}".replace(":", "%3A")
        folder.mkdir()
        part.drop(columns="key").to_parquet(folder / "part.parquet")
    assert_as_in_memory(frame, tmp_path)


def test_periods_in_a_file_and_in_arrow_columns(tmp_path):
    frame = keyed(DAYS.to_period("Q"))
    path = parquet(frame, tmp_path / "p.parquet")
    assert_as_in_memory(frame, path)
    assert_as_in_memory(frame, pd.read_parquet(path, dtype_backend="pyarrow"))


def test_a_later_file_may_need_a_wider_type(tmp_path):
    frame = keyed(["a", "b"]).assign(x=np.r_[np.arange(6), np.arange(6) + 0.5])
    frame[:6].astype({"x": "int8"}).to_parquet(tmp_path / "0.parquet")
    frame[6:].to_parquet(tmp_path / "1.parquet")
    assert_as_in_memory(frame, tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(SurveyError, match="Delta table"):
        sv.Population(tmp_path)


def test_a_polars_categorical_is_in_its_own_order_not_in_that_of_the_rows(tmp_path):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"answer": pl.Series(["yes", "no", "no"], dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "p.parquet")
    for data in (frame, frame.to_arrow(), sv.read_data(tmp_path / "p.parquet")):
        assert sv.total(sv.SurveyDesign(data), "answer").estimate.index.tolist() == ["no", "yes"]


def test_a_stata_float_equals_the_decimal_that_was_typed(tmp_path):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"bmi": [18.1, 24.9, 30], "w": np.array([1, 2, 4]) / 7}, dtype="float32")
    frame.to_stata(tmp_path / "s.dta", write_index=False)
    for data in (pd.read_stata(tmp_path / "s.dta"), sv.read_data(tmp_path / "s.dta")):
        weights = sv.SurveyDesign(data, weights="w").subset("bmi > 18.1").weights
        assert weights.tolist() == [0, *frame["w"][1:]]
