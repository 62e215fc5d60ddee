"""What a file has typed, packed or merged reads back as it was written."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from botorch_regime import read_table
from botorch_regime.regimes import read_series

DAYS = pd.date_range("2024-01-01", periods=20, name="date")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def dated(name, cells):
    return [("date", name), *zip(DAYS.date, cells, strict=True)]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_typed_number_needs_no_decimal_mark(decimal):
    typed = [2.125, -0.5, 1.25e-7, 31.0] * 4 + [1.501] * 3
    table = read_table(workbook(a=dated("price", [*typed, "1,55"])), decimal=decimal)
    assert table["price"].tolist() == [*typed, 1.55]


@pytest.mark.parametrize("dtype", ["int64", "Int64"])
def test_large_ids_stay_apart(dtype):
    ids = pd.array([2**60 + 1, 2**60 + 2] * 20, dtype)
    table = pd.DataFrame({"store": ids, "sold": [1, 9] * 20}, DAYS.repeat(2))
    assert set(read_table(io.BytesIO(table.to_parquet()), where={"store": 2**60 + 2})["sold"]) == {
        9
    }


def test_durations_are_averaged():
    spans = [dt.timedelta(seconds=10 * (1 + i % 2)) for i in range(20)]
    frame = pd.DataFrame({"talk": spans}, DAYS[::2].repeat(2))
    assert read_table(frame, "2D", column="talk", how="mean")["talk"].iloc[0].total_seconds() == 15
    assert read_table(workbook(a=dated("talk", spans)))["talk"].tolist() == [10, 20] * 10


@pytest.mark.parametrize("shops", [["North", "South"], [17, 25]])
def test_a_merged_label_names_all_its_rows(shops):
    table, file = (
        pd.DataFrame(
            {"sold": np.arange(40) * 7 % 11},
            pd.MultiIndex.from_product([shops, DAYS], names=["shop", "date"]),
        ),
        io.BytesIO(),
    )
    table.to_excel(file)
    assert (
        read_table(io.BytesIO(file.getvalue()), where={"shop": shops[1]})["sold"].tolist()
        == table["sold"][20:].tolist()
    )


@pytest.mark.parametrize(
    ("sheet", "name"), [("0", "second"), (0, "first"), ("1", "first"), (1, "second")]
)
def test_text_is_a_sheets_name_and_a_number_its_position(sheet, name):
    book = workbook(**{"1": dated("first", range(20)), "0": dated("second", range(20))})
    assert list(read_table(book, sheet=sheet)) == [name]


@pytest.mark.parametrize(
    ("header", "form", "zone"),
    [
        ("timestamp", "%Y%m%d%H%M%S", None),
        ("date,time", "%Y-%m-%d,%I:%M %p", None),
        ("date,time", "%Y-%m-%d,%H:%M%z", "Europe/Berlin"),
    ],
)
def test_a_time_reads_the_same_in_one_column_or_two(header, form, zone):
    hours = pd.date_range("2024-10-26", periods=60, freq="h", tz=zone)
    text = "".join(f"{hour:{form}},{i * 7 % 11}\n" for i, hour in enumerate(hours))
    assert list(read_table(io.StringIO(f"{header},calls\n{text}")).index) == list(hours)


@pytest.mark.parametrize("suffix", ["bz2", "tar", "tar.gz", "tar.xz"])
def test_what_pandas_packs_reads_back(suffix, tmp_path):
    table, path = (
        pd.DataFrame({"sold": np.arange(20) * 7 % 11}, DAYS),
        tmp_path / f"sales.csv.{suffix}",
    )
    table.to_csv(
        path, compression={"method": "bz2", "compresslevel": 3} if suffix == "bz2" else "infer"
    )
    assert read_table(path)["sold"].tolist() == table["sold"].tolist()


@pytest.mark.parametrize("write", ["to_pickle", "to_feather", "to_stata"])
def test_other_formats_are_refused(write, tmp_path):
    getattr(pd.DataFrame({"sold": [3, 8, 5]}), write)(tmp_path / "sales")
    with pytest.raises(ValueError, match="not a table. Save it as CSV"):
        read_table(tmp_path / "sales")


def test_a_quoted_line_break_is_part_of_its_cell():
    table = pd.DataFrame(
        {"sold": [3, 8] * 10, "address": ["Flat 2, Mill\n14, Side St", "till"] * 10}, DAYS
    )
    assert read_table(io.StringIO(table.to_csv()))["address"].tolist() == table["address"].tolist()


def test_rows_keep_their_masks():
    table = np.ma.masked_equal([[1, -9], [3, 4], [-9, 6]], -9)
    np.testing.assert_array_equal(
        read_series(list(table)).values, [[1, np.nan], [3, 4], [np.nan, 6]]
    )


def test_typed_numbers_are_not_read_again_as_text(tmp_path):
    kilos = pa.array([Decimal("1.500"), Decimal("2.250")], pa.decimal128(10, 3))
    table = pa.table({"kg": kilos, "depth": pa.array([-999.9, 3.5], pa.float32())})
    parquet.write_table(table, tmp_path / "typed.parquet")
    found = read_table(tmp_path / "typed.parquet", decimal=",", missing="-999.9")
    assert found["kg"].tolist() == [1.5, 2.25]
    assert found["depth"].isna().tolist() == [True, False]


def test_a_typed_number_with_three_decimals_can_be_a_mark_of_a_gap_or_an_id():
    table = read_table(workbook(a=dated("level", [2.5] * 19 + [-999.999])), missing="-999.999")
    assert table["level"].isna().tolist() == [False] * 19 + [True]
    rows = [("date", "item", "sold"), *((day, i, 3) for day in DAYS.date for i in (1.125, 2.5))]
    assert set(read_table(workbook(a=rows), by="item")["item"]) == {"1.125", "2.5"}
