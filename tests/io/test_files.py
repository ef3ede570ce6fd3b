"""Samples that have been through other programs' files, and populations that stay in files."""

import functools
import io

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError
from surveymodels.estimation.population import streaming
from tests.helpers import MODELS, POPULATION, SAMPLE, assert_same, design_of, loglinear

COLUMNS = ["stratum", "psu", "w", "x", "group", "area", "status", "event"]
CLEAN = SAMPLE[COLUMNS].assign(
    w=SAMPLE["w"].mask(SAMPLE.index % 40 == 0, 0), area=SAMPLE["area"] - 1
)
LABELS = {0: "low", 1: "mid", 2: "high"}
CODED = CLEAN.assign(status=CLEAN["status"].cat.codes.astype(float)).astype({"group": object})


def analyse(data):
    design = design_of(data)
    fit = sv.SurveyMNLogit.from_formula("status ~ x + group + C(area)", design).fit()
    population = POPULATION.assign(area=POPULATION["area"] - 1)
    return [fit.greg_total("area", population=population), sv.mean(design, "event", domain="group")]


def assert_clean(data):
    for found, expected in zip(analyse(data), analyse(CLEAN), strict=True):
        assert_same(found, expected)


def test_stata(tmp_path):
    CODED.astype({"status": "int8", "area": "int8"}).to_stata(
        tmp_path / "s.dta", value_labels={"status": LABELS}
    )
    assert_clean(pd.read_stata(tmp_path / "s.dta"))
    assert_clean(pd.read_stata(tmp_path / "s.dta", convert_categoricals=False))


def test_statas_small_integers_do_not_overflow():
    small, wide = (SAMPLE.assign(age=(20 * SAMPLE["z"]).astype(kind)) for kind in ("int8", "int64"))
    assert_same(
        *(MODELS["linear"](design_of(data), "age + I(age**2)").fit() for data in (small, wide))
    )


def test_spss(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = str(tmp_path / "s.sav")
    pyreadstat.write_sav(CODED, path, variable_value_labels={"status": LABELS})
    assert_clean(pyreadstat.read_sav(path)[0])
    assert_clean(
        pyreadstat.read_sav(path, apply_value_formats=True, formats_as_ordered_category=True)[0]
    )
    found, expected = (
        analyse(data)[0].estimate.sort_index(key=lambda i: i.astype(str))
        for data in (pd.read_spss(path), CLEAN)
    )
    np.testing.assert_allclose(
        found, expected
    )  # pandas sorts the labels, so only the order differs


@pytest.mark.filterwarnings("ignore:xport file may be corrupted")
def test_sas_transport(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = str(tmp_path / "s.xpt")
    pyreadstat.write_xport(CODED, path, file_format_version=5, table_name="S")
    assert_clean(pyreadstat.read_xport(path)[0])
    assert_clean(pd.read_sas(path, encoding=None))  # with text as bytes, and zeros as 5e-79
    design = design_of(pd.read_sas(path, encoding=None))
    assert sv.mean(design, "event").conf_int(method="logit").notna().all(axis=None)
    assert (
        sv.adjust_nonresponse(design, "event").weights.gt(0).sum()
        == ((CLEAN["w"] > 0) & (CLEAN["event"] == 1)).sum()
    )


def test_blank_text_is_missing():
    with pytest.warns(MissingDataWarning, match="3 rows"):
        sv.total(
            design_of(SAMPLE.assign(group=SAMPLE["group"].mask(SAMPLE.index < 3, " "))), "group"
        )


def _csv(**options):
    return CODED.to_csv(index=False, **options)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + _csv(),
        _csv(lineterminator="\r\n"),
        _csv(quoting=1),
        _csv() + "\n\n",
        CODED.to_csv(),
    ],
    ids=range(5),
)
def test_harmless_csv_variants(text):
    assert_clean(pd.read_csv(io.BytesIO(text.encode())))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (_csv(sep=";"), {}, "sep=';'"),
        (_csv(sep="\t"), {}, r"sep='\\t'"),
        (_csv(sep=";", decimal=","), {"sep": ";"}, "'w' must be numeric.*decimal="),
        ("Survey 2020,,,,,,,\n" + _csv(), {}, "skiprows="),
        ("Survey 2020\n" + _csv(), {}, "skiprows="),
        (_csv().replace(",", ", "), {}, "Did you mean ' w'"),
        (_csv() + ",,,,,,,\n", {}, "'w' is missing in 1 row.*drop"),
        (_csv() + _csv(), {}, "'w' must be numeric, but holds the text 'w'"),
        (_csv() + "Total,,4000,,,,,\n", {}, "'psu' is missing in 1 row"),
    ],
    ids=range(9),
)
def test_misread_csv_files_name_the_cause(text, options, message):
    with pytest.raises(SurveyError, match=message):
        analyse(pd.read_csv(io.StringIO(text), **options))


# Sorted, so that no batch holds every level.
ORDERED = POPULATION.sort_values(["area", "group"], ascending=False)


@functools.cache
def _fits(replicated):
    design = design_of().to_replicates("jkn") if replicated else design_of()
    fits = [
        MODELS[name](design, "center(x) + np.log(z) + group").fit() for name in ("mnlogit", "tobit")
    ]
    return design, [*fits, MODELS["ordered"](design, "sex + group").fit(), loglinear(design).fit()]


def _totals(population, replicated):
    design, fits = _fits(replicated)
    calibrated = sv.total(sv.calibrate(design, "~ x + group", population), "y")
    return [calibrated, *(fit.greg_total(["area", "sex"], population=population) for fit in fits)]


@functools.cache
def _in_memory(replicated):
    return [(totals, totals.conf_int()) for totals in _totals(POPULATION, replicated)]


def _assert_as_in_memory(population, replicated=False):
    pairs = zip(_in_memory(replicated), _totals(population, replicated), strict=True)
    for (expected, limits), found in pairs:
        assert_same(found, expected)
        pd.testing.assert_frame_equal(found.conf_int(), limits, check_index_type=False)


def test_a_large_frame_is_reduced_in_parts(monkeypatch):
    _in_memory(False)
    monkeypatch.setattr(streaming, "_MEMORY_ROWS", 1500)
    _assert_as_in_memory(ORDERED)


def test_parquet_files_and_folders(tmp_path):
    ORDERED.to_parquet(tmp_path / "one.parquet", row_group_size=1500)
    ORDERED.to_parquet(tmp_path / "folder", partition_cols=["area"])
    _assert_as_in_memory(sv.Population(tmp_path / "one.parquet"))
    _assert_as_in_memory(str(tmp_path / "folder"), replicated=True)


def test_a_population_is_read_once_and_only_its_needed_columns(tmp_path, monkeypatch):
    ORDERED.to_parquet(tmp_path / "p.parquet")
    reads, batches = [], streaming._batches
    monkeypatch.setattr(
        streaming, "_batches", lambda path, columns: reads.append(columns) or batches(path, columns)
    )
    MODELS["mnlogit"](design_of().to_replicates("jkn"), "x").fit().greg_total(
        "area", population=tmp_path / "p.parquet"
    ).conf_int()
    assert reads == [["x", "area"]]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
@pytest.mark.slow
def test_dask_on_a_local_cluster():
    distributed, frames = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    population = frames.from_pandas(ORDERED.reset_index(drop=True), npartitions=3)
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with distributed.get_task_stream(client) as stream:
            _assert_as_in_memory(sv.Population(population))
        assert any("summarise_part" in str(task["key"]) for task in stream.data)
