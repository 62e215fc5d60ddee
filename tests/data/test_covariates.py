import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from botorch_regime.data.covariates import (
    align_covariates,
    check_known,
    frame_from_state,
    frame_to_state,
    read_covariates,
)
from botorch_regime.data.series import read_series

DAYS = pd.date_range("2024-01-01", periods=20)
TABLE = pd.DataFrame({"price": np.arange(20.0), "sky": ["sun", "rain"] * 10}, index=DAYS)


@pytest.mark.parametrize(
    "covariates",
    [
        TABLE,
        TABLE[::-1],
        TABLE.reset_index(),
        TABLE.to_period(),
        TABLE.tz_localize("Asia/Tokyo"),
        TABLE.set_axis(DAYS.strftime("%d/%m/%Y")),
        pl.from_pandas(TABLE.reset_index()),
        pl.from_pandas(TABLE[2:5]).to_arrow(),
        TABLE[2:5].to_dict("list"),
        TABLE[2:5].to_dict("records"),
    ],
)
def test_every_table_aligns_alike(covariates):
    frame = align_covariates(covariates, DAYS[2:5])
    assert frame.index.equals(DAYS[2:5])
    assert frame.to_dict("list") == {"price": [2, 3, 4], "sky": ["sun", "rain", "sun"]}
    assert frame["sky"].dtype == "category"
    pd.testing.assert_frame_equal(frame_from_state(frame_to_state(frame)), frame, check_freq=False)


@pytest.mark.parametrize(
    "row", [{"sky": "fog", "price": 3}, pd.Series({"sky": "fog", "price": 3}), [3, "fog"]]
)
def test_one_row_is_matched_to_the_earlier_columns(row):
    frame = align_covariates(row, DAYS[-1:], like=align_covariates(TABLE, DAYS[:5]))
    assert frame.iloc[0].tolist() == [3, "fog"]
    assert list(frame["sky"].cat.categories) == ["sun", "rain", "fog"]


@pytest.mark.parametrize("values", [[1, None, 3], torch.tensor([1, np.nan, 3]), ["1", "n/a", "3"]])
def test_a_flat_sequence_is_one_covariate(values):
    np.testing.assert_array_equal(align_covariates(values, DAYS[:3])["0"], [1, np.nan, 3])


def test_a_table_of_days_serves_their_hours():
    hours = pd.date_range("2024-01-02 22:00", periods=4, freq="h")
    assert align_covariates(TABLE, hours)["price"].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (TABLE.rename(columns={"price": "cost"}), "lack 'price' and have 'cost'"),
        (TABLE.assign(wind=1), "have 'wind'"),
        (TABLE.reset_index(drop=True), "20 row.*3 are needed"),
        (TABLE.shift(1, freq="400D"), "none of the data's dates"),
        (TABLE.assign(price="dear"), "'price' holds numbers, but also the text 'dear'"),
        (TABLE.assign(price=np.inf), "'price' has an infinite"),
        (pd.concat([TABLE, TABLE.assign(price=0)]), "differ for 2024-01-02"),
    ],
)
def test_covariates_that_do_not_fit_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        align_covariates(covariates, DAYS[:3], like=align_covariates(TABLE, DAYS))


def test_the_coming_stage_must_be_known():
    frame = align_covariates(TABLE[:4], DAYS[:5])
    check_known(frame[:4], DAYS[3:4])
    with pytest.raises(ValueError, match=r"'price', 'sky' for the coming stage \(2024-01-05\)"):
        check_known(frame, DAYS[4:5])


def test_rows_by_position_are_refused_if_the_data_were_sorted():
    with pytest.raises(ValueError, match="not oldest first"):
        align_covariates(np.arange(20), DAYS, series=read_series(TABLE["price"][::-1]))


def test_a_whole_table_is_read_for_later():
    whole = read_covariates(TABLE[::-1].reset_index())
    assert whole.index.equals(DAYS)
    pd.testing.assert_frame_equal(align_covariates(whole, DAYS), align_covariates(TABLE, DAYS))
