"""A population that is read in parts gives the cautions and the answer of the whole frame."""

import contextvars
import datetime
import decimal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveymodels as sv
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError

# Its predictions are 1, so its totals count the units.
COUNTER = sv.SurveyGLM.from_formula("y ~ 1", pd.DataFrame({"y": [0.0, 2.0] * 3})).fit()


def counts(population, condition=None):
    population = sv.Population(population)
    population = population if condition is None else population.subset(condition)
    return COUNTER.synthetic_total("v", population=population).estimate.round(9).to_dict()


def saved(folder, *tables):
    for number, table in enumerate(tables):
        table = pa.table({"v": table}) if isinstance(table, pa.Array) else table
        pq.write_table(table, folder / f"{number}.parquet")
    return folder


def partitions(*frames):
    dd = pytest.importorskip("dask.dataframe")
    return dd.from_map(
        frames.__getitem__, range(len(frames)), meta=frames[0][:0], enforce_metadata=False
    )


class Strangers(ThreadPoolExecutor):
    """Workers that inherit nothing from the caller, as processes do."""

    def submit(self, function, *args):
        return super().submit(contextvars.Context().run, function, *args)


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
@pytest.mark.parametrize("condition", ["v != 1", "x != 'a'", "x > 0"])
def test_the_cautions_of_workers_are_those_of_the_whole_frame(scheduler, condition):
    dask = pytest.importorskip("dask")
    frame = pd.DataFrame(
        {"v": ["b", "B", "c", "d", "a", "e", "A", "c"], "x": [1, 2, 3, 4, np.nan, 5, np.nan, 6]}
    )

    def cautions(population):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sv.errors.SurveyWarning)
            counts(population, condition)
        assert {each.filename for each in caught} == {__file__}
        return sorted(str(each.message) for each in caught)

    with Strangers(1) as pool, dask.config.set(scheduler=scheduler, pool=pool):
        from_workers = cautions(partitions(frame[:4], frame[4:6], frame[6:]))
    assert from_workers == cautions(frame)


NUMBERS = [18.0, 18.3, 25.0]
NUMBER_FILES = [
    (pa.array(NUMBERS, pa.float64()), NUMBERS),
    (pa.array(NUMBERS, pa.float32()), NUMBERS),
    (pa.array([decimal.Decimal("18.3")], pa.decimal128(4, 1)), [18.3]),
    (pa.array([18, 25], pa.int8()), [18, 25]),
    (pa.array([18, 300], pa.uint64()), [18, 300]),
    (pa.array([True, False]), [1, 0]),
]
TEXT_FILES = [
    (pa.array(["b", "a"], pa.string()), ["b", "a"]),
    (pa.array(["c", "b"], pa.large_string()), ["c", "b"]),
    (pa.array(["d", "a"]).dictionary_encode(), ["d", "a"]),
    (pa.array(["c", "e"]).dictionary_encode(), ["c", "e"]),
]
EMPTY_FILES = [(pa.nulls(2, dtype), [None, None]) for dtype in (pa.null(), "double", "string")]


@pytest.mark.filterwarnings("ignore::surveymodels.errors.MissingDataWarning")
@pytest.mark.parametrize(
    ("kinds", "condition"), [(NUMBER_FILES, "v >= 18.3"), (TEXT_FILES, "~v.str.startswith('a')")]
)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_files_of_any_types_give_the_typed_values(kinds, condition, tmp_path_factory, data):
    others = data.draw(st.lists(st.sampled_from(kinds + EMPTY_FILES), min_size=1, max_size=3))
    arrays, values = zip(*data.draw(st.permutations([kinds[1], *others])), strict=True)
    folder = saved(tmp_path_factory.mktemp("parts"), *arrays)
    expected = counts(pd.DataFrame({"v": [value for part in values for value in part]}), condition)
    assert counts(folder, condition) == expected
    assert counts(sv.read_data(folder), condition) == expected


def test_partitions_of_different_types_share_their_domains():
    double = pd.DataFrame({"v": NUMBERS})
    frame = partitions(double.astype("float32"), double, pd.DataFrame({"v": [18, 25]}))
    assert counts(frame, "v >= 18.3") == {18.3: 2, 25: 3}


def test_days_and_timestamps_are_one_level(tmp_path):
    days = pa.array([datetime.date(2020, 1, 2)])
    folder = saved(tmp_path, days, days.cast(pa.timestamp("ns")))
    assert counts(folder) == {pd.Timestamp("2020-01-02"): 2}


def test_columns_may_come_in_any_order_and_one_that_a_file_lacks_is_missing(tmp_path):
    tables = pa.table({"v": [1]}), pa.table({"x": [5], "v": [1]}), pa.table({"v": [2], "x": [6]})
    with pytest.warns(MissingDataWarning, match="in 1 row"):
        assert counts(saved(tmp_path, *tables), "x > 0") == {1: 1, 2: 1}


@pytest.mark.parametrize("read", [counts, sv.read_data])
@pytest.mark.parametrize("step", [1, -1])
def test_text_beside_numbers_is_refused(read, step, tmp_path):
    folder = saved(tmp_path, *[pa.array(["01"]), pa.array([1])][::step])
    with pytest.raises(SurveyError, match=r"'v' is \w+ in .*0.parquet but \w+ in .*1.parquet"):
        read(folder)


def test_lookalikes_in_different_files_draw_one_caution(tmp_path):
    folder = saved(tmp_path, pa.array(["b", "B"]), pa.array(["a"]), pa.array(["A"]))
    with pytest.warns(DataWarning, match="'A' and 'a'") as caught:
        counts(folder)
    assert len(caught) == 1
