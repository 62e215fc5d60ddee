"""Files as reports, databases and spreadsheets really write them."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_regime.data import read_table
from botorch_regime.data.series import read_series

DAYS = pd.date_range("2024-01-08", periods=20)
HOURS = pd.date_range("2024-01-13 08:00", periods=20, freq="h")
WEEKS = pd.date_range("2024-01-08", periods=20, freq="7D")
MONTHS = pd.date_range("2022-01-01", periods=20, freq="MS")
SOLD = list(range(1200, 1940, 37))


def lines(form, dates=DAYS):
    return "".join(form.format(d=d, x=x) + "\n" for d, x in zip(dates, SOLD, strict=True))


def read(text, *args, **options):
    content = text.encode() if isinstance(text, str) else text
    return read_table(io.BytesIO(content), *args, **options)


def check(table, dates=DAYS):
    assert table.to_dict("list") == {"y": SOLD}
    assert list(table.index.tz_localize(None)) == list(dates)


def workbook(rows):
    book = openpyxl.Workbook()
    hidden = book.create_sheet("lists")
    hidden.sheet_state = "hidden"
    for row in rows:
        book.active.append(row)
        hidden.append([1, 2])
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


BODY = lines("{d:%Y-%m-%d},{x}")


@pytest.mark.parametrize(
    ("names", "form", "dates"),
    [
        ("date", "{d:%A %d %B %Y at %I:%M %p}", HOURS),
        ("span", "{d:%d.%m.%Y} - 31.12.2024", WEEKS),
        ("span", "{d:%Y-%m-%d}/2024-12-31", WEEKS),
        ("span", "{d:%Y-%m-%d %H:%M} - 2024-12-31 23:00", HOURS),
        ("week", "2024-{d.week:02}", WEEKS),
        ("Jahr,Monat", "{d.year},{d.month}", MONTHS),
        ("year,week", "{d.year},{d.week}", WEEKS),
    ],
)
def test_dates(names, form, dates):
    check(read(f"{names},y\n" + lines(form + ",{x}", dates)), dates)


@pytest.mark.parametrize(
    ("names", "form", "dates"),
    [
        ("date", "{d:%a %b %d %Y %H:%M:%S} GMT+0100 (Central European Time)", HOURS),
        ("date", "{d:%a %b %d %H:%M:%S} UTC {d.year}", HOURS),
        ("date", "{d:%d/%b/%Y:%H:%M:%S} +0000", HOURS),
        ("date", "{d:%d-%b-%y %I.%M.%S.000 %p}", HOURS),
        ("date", "{d:%d.%m.%Y %H.%M} Uhr", HOURS),
        ("date", "{d:%d/%m/%Y %Hh%M}", HOURS),
        ("date", "{d:%Y-%m-%dT%H}", HOURS),
        ("date", "{d:%H:%M %d/%m/%Y}", HOURS),
        ("date", "'{d:%Y-%m-%d}", DAYS),
        ("date", "lun. {d:%d/%m/%Y}", WEEKS),
        ("Woche", "KW {d.week} 2024", WEEKS),
        ("month", "{d:%b %y}", MONTHS),
        ("Monat", "{d:%m.%Y}", MONTHS),
        ("date,time", "{d:%Y-%m-%d},{d:%H%M}", HOURS),
        ("date,hour,minute", "{d:%Y-%m-%d,%H,%M}", HOURS + pd.Timedelta("30min")),
        ("when", "{d.day}. M\xe4rz 2024", DAYS),
        ("when", "{d.year}\u5e74{d.month}\u6708{d.day}\u65e5", DAYS),
        ("month", "{d:%YM%m}", MONTHS),
    ],
)
def test_dates_in_an_unknown_form_are_refused(names, form, dates):
    text = f"{names},y\n" + lines(form + ",{x}", dates)
    with pytest.raises(ValueError, match="unknown form. Write"):
        read(text)
    if "," not in names:
        table = pd.read_csv(io.StringIO(text), dtype={names: str})
        for data in (table, table.set_index(names)):
            with pytest.raises(ValueError, match="unknown form. Write"):
                read_series(data)


def test_hours_beside_dates_are_joined_by_read_table_alone():
    table = pd.DataFrame({"date": HOURS.normalize(), "hour": HOURS.hour, "y": SOLD})
    check(read_table(table), HOURS)
    for data in (table, table.set_index(["date", "hour"])):
        with pytest.raises(ValueError, match=r"'hour' holds their times.*read_table\(data\)"):
            read_series(data)


def test_a_dict_by_date_is_refused():
    for days in (DAYS, DAYS.astype(str)):
        with pytest.raises(TypeError, match=r"pandas.Series\(data\)"):
            read_series(dict(zip(days, SOLD, strict=True)))


def test_amounts_in_the_first_column_are_no_day_numbers():
    assert list(read("updates,y\n" + lines("4{x},{x}"))) == ["updates", "y"]


def test_named_zones_tell_the_repeated_hour_apart():
    hours = pd.date_range("2024-11-02 20:00", periods=20, freq="h", tz="America/New_York")
    table = read("time,y\n" + lines("{d:%Y-%m-%d %H:%M %Z},{x}", hours))
    assert list(table.index) == list(hours)


@pytest.mark.parametrize(
    "text",
    [
        "+--+--+\n| date | y |\n+--+--+\n" + lines("| {d:%Y-%m-%d} | {x} |") + "+--+--+\n",
        "Order date    y\n" + lines("{d:%d %b %Y}   {x}"),
        "date\t\ty\n" + lines("{d:%Y-%m-%d}\t{x}"),
        "From,2024-01-08\nTo,2024-01-27\n\ndate,y\n" + BODY,
        "Metric,Value\nUsers,55\nVisits,66\n\ndate,y\n" + BODY,
        "".join(f"key{i},{i}\n" for i in range(30)) + "date,y\n" + BODY,
        f"date,y\nTotal,{sum(SOLD)}\n" + BODY,
        f"date,y\n,{sum(SOLD)}\n" + BODY,
        ",y\n" + BODY + "Min,1200\nYTD,5\n",
        "date,y\n" + BODY + "\n2024-02-01 10:33\n",
        "date,y\n" + BODY + "2024-01-2",
        "date,y\n" + BODY.replace("1274", "1274,,check this"),
        "date,y\n" + lines("{d:%Y-%m-%d},{x}\n{d:%Y-%m-%d} Total,{x}"),
    ],
)
def test_layouts(text):
    check(read(text))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12,-", "3,50"], [12, 3.5]),
        (["1.2K", "3.5 M", "900"], [1200, 3.5e6, 900]),
        (["273 K", "280 K"], [273, 280]),
        (["$ 4.00", "$ -"], [4, 0]),
        (["1 200,50 z\u0142", "7,00 z\u0142"], [1200.5, 7]),
        (["1B", "2B"], ["1B", "2B"]),
    ],
)
def test_amounts(cells, values):
    assert read("day;y\n2024-01-01;" + "\n2024-01-02;".join(cells))["y"].tolist() == values


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "Sprzeda\u017c"), ("mac_roman", "Gr\xf6\xdfe"), ("gbk", "\u65e5\u671f")],
)
def test_a_code_page_can_be_named(encoding, name):
    content = f"date,{name}\n{BODY}".encode(encoding)
    assert "not UTF-8, and was read as" in read(content).attrs["notes"][0]
    assert list(read(content, encoding=encoding)) == [name]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("amount", ["{x} \u20ac", "\u20ac{x}", "\xa3{x}"])
def test_a_currency_sign_on_every_line_spoils_no_number(encoding, amount):
    table = read(("date;y\n" + lines("{d:%Y-%m-%d};" + amount)).encode(encoding))
    check(table)
    assert bool(table.attrs["notes"]) == (encoding != "utf-8")


@pytest.mark.parametrize("index", [None, DAYS])
@pytest.mark.parametrize("width", [1, 2])
def test_the_column_numbers_that_pandas_writes_are_no_data(index, width):
    frame = pd.DataFrame(np.tile(SOLD, (width, 1)).T, index)
    for text in {frame.to_csv(), frame.to_csv(index=False)}:
        np.testing.assert_array_equal(read(text), frame)


def test_what_a_spreadsheet_does_to_dates_is_undone():
    swapped = [dt.datetime(2024, d.day, 1) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in DAYS]
    check(read(workbook([["date", "y"], *zip(swapped, SOLD, strict=True)])))
    rows = [[d - pd.Timedelta("3ms"), x] for d, x in zip(HOURS, SOLD, strict=True)]
    rows[3] += [None, "mean", 4]
    check(read(workbook([["date", "y"], *rows])), HOURS)


def test_a_report_with_each_date_once_and_a_total_for_it():
    text = "date,item,y\n" + lines("{d:%Y-%m-%d},bun,{x}\n,pie,0\n{d:%Y-%m-%d},Total,{x}")
    check(read(text, "1D"))
    check(read(text, "1D", column="y"))
    check(read(text, "1D", where={"item": "Total"}))


def test_grids_become_one_series():
    months = pd.DataFrame(np.arange(24).reshape(2, 12), [2022, 2023], MONTHS[:12].strftime("%b"))
    table = read(months.assign(Total=months.sum(axis=1)).rename_axis("Year").to_csv())
    assert table["value"].tolist() == list(range(24))
    assert table.index[13] == pd.Timestamp("2023-02-01")
    hours = pd.DataFrame(np.arange(80).reshape(20, 4), DAYS, ["9:00", "10:00", "11:00", "12:00"])
    assert read(hours.to_csv())["value"]["2024-01-09 10:00"] == 5
    years = pd.DataFrame([SOLD], ["y"], range(2000, 2020))
    check(read(years.to_csv()), pd.date_range("2000", periods=20, freq="YS"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y\n" + BODY.replace("2024-01-20", "2042-01-20"), "Line 14.*2042-01-20 is out of"),
        ("'date','y'\n" + lines("'{d:%Y-%m-%d}','{x}'"), "single quotes"),
        ('"date,y"\n' + lines('"{d:%Y-%m-%d},{x}"'), "quotes around whole lines"),
        ("date~y\n" + lines("{d:%Y-%m-%d}~{x}"), 'sep="~"'),
        ("y\nabout 5\n6\n7\n", "Line 2.*'about 5' is not a number"),
        ("date\ty\n13.01.2024\t1.200\n14.01.2024\t1.300\n", "Line 2.*decimal="),
    ],
)
def test_doubts_name_their_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_dates_without_a_year_are_noted():
    assert "keep the file's order" in read("date,y\n" + lines("{d:%d-%b},{x}")).attrs["notes"][0]
