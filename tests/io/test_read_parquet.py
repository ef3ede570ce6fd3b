"""read_data on Parquet files and folders."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import surveymodels as sv
from surveymodels.errors import SurveyError

KEYS = pd.DataFrame(
    {
        "padded": ["01", "06"],
        "digits": ["10", "36"],
        "label": ["a/b é", "true"],
        "n": [2, 10],
        "share": [0.5, 2.0],
        "flag": [False, True],
        "day": [date(2024, 1, 31), date(2024, 2, 1)],
        "moment": pd.to_datetime(["2024-01-31 10:00", "2024-02-01 00:00"]).tz_localize("CET"),
        "w": [1.5, 2.5],
    }
)


def test_partition_keys_come_back_as_saved(tmp_path):
    KEYS.to_parquet(tmp_path, partition_cols=list(KEYS.columns[:-1]))
    (tmp_path / "_SUCCESS").touch()
    found = sv.read_data(tmp_path)
    assert found.to_dict("list") == KEYS.to_dict("list")
    assert [dtype.kind for dtype in found.dtypes] == [dtype.kind for dtype in KEYS.dtypes]


def test_partition_keys_without_pandas_metadata(tmp_path):
    columns = {"w": [1.5, 2.5], "state": ["01", "36"], "n": [2, None], "flag": [False, True]}
    pq.write_to_dataset(pa.table(columns), tmp_path, partition_cols=["state", "n", "flag"])
    pd.testing.assert_frame_equal(sv.read_data(tmp_path), pd.DataFrame(columns))


def test_a_named_index_is_a_column_and_types_are_kept(tmp_path):
    data = pd.DataFrame(
        {
            "id": [7, 3],
            "health": pd.Categorical(["good", "poor"], ["poor", "good"], ordered=True),
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "age": np.int8([100, 90]),
        }
    )
    data.set_index("id").to_parquet(tmp_path / "s")
    pd.testing.assert_frame_equal(sv.read_data(tmp_path / "s"), data.astype({"age": "int64"}))


def test_long_ids_and_decimals(tmp_path):
    columns = {
        "id": [2**60 + 1, None],
        "w": [Decimal("1.5"), None],
        "key": [Decimal(10**25 + 1)] * 2,
    }
    pq.write_table(pa.table(columns), tmp_path / "s")
    assert sv.read_data(tmp_path / "s").iloc[0].tolist() == [2**60 + 1, 1.5, str(10**25 + 1)]


def test_the_files_of_a_folder_must_agree(tmp_path):
    for number in (10, 9):
        pd.DataFrame({"n": [number]}).to_parquet(tmp_path / f"part.{number}.parquet")
    assert sv.read_data(tmp_path)["n"].tolist() == [9, 10]
    for other, message in (({"n": ["a"]}, "differ in a column's type"), ({"m": [1]}, "'m', 'n'")):
        pd.DataFrame(other).to_parquet(tmp_path / "part.11.parquet")
        with pytest.raises(SurveyError, match=message):
            sv.read_data(tmp_path)
    (tmp_path / "notes.csv").write_text("a\n1")
    with pytest.raises(SurveyError, match=r"notes\.csv is not"):
        sv.read_data(tmp_path)
