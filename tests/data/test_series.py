import numpy as np
import pandas as pd
import pytest
import torch

from botorch_regime.regimes import read_series

DAYS = pd.date_range("2024-01-01", periods=3)


def stages(series):
    return [series.stage_values(t).tolist() for t in range(series.num_stages)]


@pytest.mark.parametrize(
    "data",
    [
        [1, np.nan, 3],
        (1, None, 3),
        [[1], [], [3]],
        np.array([[1], [np.nan], [3]]),
        np.ma.masked_equal([1, -999, 3], -999),
        torch.tensor([1.0, np.nan, 3.0], requires_grad=True),
        [torch.tensor(1.0), torch.tensor(np.nan), torch.tensor(3.0)],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"demand": pd.array([1, None, 3], dtype="Float32")}, index=DAYS),
    ],
)
def test_every_container_reads_alike(data):
    series = read_series(data)
    assert stages(series) == [[[1]], [], [[3]]]
    assert series.values.dtype == np.float64


@pytest.mark.parametrize(
    "data",
    [
        [[1, 2], [3]],
        [np.array([1, 2]), 3],
        np.array([[[1], [2]], [[3], [np.nan]]]),
        pd.Series([[1, 2], [3, np.nan]]),
        pd.Series([1, 2, 3], index=DAYS[[0, 0, 1]]),
    ],
)
def test_several_observations_share_a_stage(data):
    assert stages(read_series(data)) == [[[1], [2]], [[3]]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        (pd.DataFrame(), "empty"),
        ([1, 2, np.inf], "stage 2 is infinite"),
        (pd.Series(["1", "2", "n/a"], index=DAYS), r"row 2 \(2024-01-03.*'n/a'"),
        (pd.DataFrame({"a": [1, 2], "b": ["1", "2"]}), "row 0 of column 'b'"),
        ([1, "two"], "row 1 holds 'two'"),
        ([1 + 2j], "complex"),
        (pd.DataFrame({"sent": DAYS, "paid": DAYS, "x": 1}), "all hold dates"),
        ([[[1, 2]], [[1, 2, 3], [4, 5, 6]]], "number of columns"),
        (np.zeros((2, 2, 2, 2)), "too many axes"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read_series(data)


def test_a_series_does_not_share_memory_with_its_input():
    data = np.array([1.0, 2.0])
    series = read_series(data)
    data[0] = 9
    assert series.values[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        series.values[0] = 9


def test_a_list_of_pandas_rows_or_frames_is_matched_by_name():
    first = pd.DataFrame({"a": [1, 2], "b": [3, 4]})
    assert stages(read_series([first, pd.Series({"b": 6, "a": 5})])) == [[[1, 3], [2, 4]], [[5, 6]]]
    with pytest.raises(ValueError, match="Stage 1 has the columns"):
        read_series([first, first[["a"]]])


def test_extend_one_column():
    first = read_series([1])
    series = first.extend(2).extend([3]).extend([[]]).extend([4, 5], one_stage=True)
    assert stages(series) == [[[1]], [[2]], [[3]], [], [[4], [5]]]
    assert list(series.index) == [0, 1, 2, 3, 4]
    assert stages(series.head(2)) == [[[1]], [[2]]]
    assert first.num_stages == 1


def test_extend_matches_columns_by_name():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}, index=DAYS)
    series = read_series(frame[:1]).extend(frame.iloc[1][["b", "a"]]).extend(frame[["b", "a"]][2:])
    np.testing.assert_array_equal(series.values, frame)
    assert series.index.equals(DAYS)
    assert stages(series.extend([7, 8]).extend(np.nan))[3:] == [[[7, 8]], []]
    with pytest.raises(ValueError, match="Rename"):
        series.extend(pd.DataFrame({"a": [1], "c": [2]}))


@pytest.mark.parametrize("data", [1.0, [1, 2, 3], [1, 2, 3, 4], np.ones((2, 3))])
def test_extend_refuses_a_wrong_column_count(data):
    with pytest.raises(ValueError, match="has 2 column"):
        read_series(np.ones((3, 2))).extend(data)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=4, freq="MS", tz="Europe/Paris"),
        pd.period_range("2024Q1", periods=4, freq="Q"),
        pd.Index([1990, 1995, 2000, 2005]),
    ],
)
def test_extend_carries_a_regular_index_on(index):
    assert read_series(pd.Series(1.0, index=index[:3])).extend(2).index.equals(index)


def test_extend_invents_no_date_and_repeats_none():
    dates = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-10"])
    series = read_series(pd.Series(1.0, index=dates)).extend(2)
    assert series.index[-1] is pd.NaT
    with pytest.raises(ValueError, match="already runs to 2024-01-10"):
        series.extend(pd.Series(5.0, index=dates[-1:]))


def test_the_row_numbers_of_one_stage_are_not_its_label():
    series = read_series([1, 2, 3]).extend(pd.Series([7, 8, 9]), one_stage=True)
    assert stages(series)[2:] == [[[3]], [[7], [8], [9]]]
    assert list(series.index) == [0, 1, 2, 3]
