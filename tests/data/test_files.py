import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from botorch_regime.data import read_table
from botorch_regime.data.files import source

DAYS = pd.date_range("2024-01-08", periods=30, name="date")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"sold": RNG.integers(500, 5000, 30), "price": RNG.uniform(-9, 2000, 30).round(2)}, DAYS
)


def read(text, *args, **options):
    return read_table(
        io.BytesIO(text.encode() if isinstance(text, str) else text), *args, **options
    )


def check(table, expected=TABLE):
    pd.testing.assert_frame_equal(table, expected, check_freq=False, check_index_type=False)


def saved_somehow(rng, encoding=None):
    """TABLE as bytes, in a form drawn at random."""

    def pick(*options):
        return options[rng.integers(len(options))]

    sep = pick(",", ";", "\t", "|")
    decimal, thousands = pick(
        (".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")
    )
    money = pick("{}", "{}", "${}", "{} \u20ac", "EUR {}", "{} kg")
    dates = pick(
        "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%y", "%a, %B %d, %Y"
    )
    quote_all = pick(False, True)

    def number(value, digits):
        return f"{value:,.{digits}f}".translate({44: thousands, 46: decimal})

    def line(*cells):
        return sep.join(f'"{c}"' if quote_all or sep in c else c for c in cells) + end

    end = pick("", "", sep)
    rows = [
        line(f"{day:{dates}}", number(sold, 0), money.format(number(price, 2)))
        for day, sold, price in TABLE.itertuples()
    ][:: pick(1, -1)]
    rows.insert(
        rng.integers(1, 30), pick("", "  ", sep * 2, "# checked", line("date", "sold", "price"))
    )
    above = pick([], ["Sales report", ""], ["# a, b", "# c"], [line("Exported", "2024-05-01"), ""])
    units = pick([], [line("", "pcs", "(each)")])
    total = number(TABLE["sold"].sum(), 0)
    below = pick([], [line("Total", total, "")], [line("", total, "")], ["", "Source: the till"])
    text = pick("\n", "\r\n", "\r").join(
        [*above, line("date", "sold", "price"), *units, *rows, *below]
    )
    return text.encode(encoding or pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))


@pytest.mark.parametrize("seed", range(5))
def test_any_way_of_saving_reads_alike(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        check(read(saved_somehow(rng)))


@pytest.mark.parametrize("seed", range(5))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(seed):
    rng = np.random.default_rng(seed)
    refused = 0
    for _ in range(30):
        content = bytearray(saved_somehow(rng))
        for place in rng.integers(len(content), size=rng.integers(1, 6)):
            content[place : place + rng.integers(3)] = (
                rng.choice(list(b'",;\n 0-.:x\xff')).item().to_bytes()
            )
        content = bytes(content[: rng.choice([None, None, 5, 40, 300])])
        try:
            table = read(content, rng.choice([None, "1W"]))
        except ValueError as error:
            refused += 1
            assert type(error) is ValueError and str(error).endswith((".", "?"))  # noqa: PT017, PT018
        else:
            assert table.index.is_monotonic_increasing
    assert 0 < refused < 30


@pytest.mark.parametrize("seed", range(5))
def test_a_slip_in_one_line_changes_no_other_row_or_is_named(seed):
    rng = np.random.default_rng(seed)
    rows, outcomes = set(TABLE.itertuples(name=None)), set()
    for _ in range(30):
        lines = [list(line) for line in saved_somehow(rng, "utf-8").decode().splitlines()]
        line = lines[rng.integers(len(lines))]
        place = rng.integers(len(line) + 1)
        line[place : place + rng.integers(3)] = rng.choice(list('",;\t 0-.:x%($/'))
        try:
            table = read("\n".join(map("".join, lines)))
        except ValueError as error:
            outcomes.add(str(error).split()[0])
        else:
            outcomes.add("read")
            assert len(rows - set(table.iloc[:, :2].itertuples(name=None))) <= 1
    assert outcomes == {"read", "Line"}


def test_other_formats(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    pl.from_pandas(TABLE.reset_index()).cast({"date": pl.Date}).write_parquet(tmp_path / "b.pq")
    with pd.ExcelWriter(tmp_path / "c.xlsx") as book:
        pd.DataFrame({"About": ["Sales by day"]}).to_excel(book, sheet_name="Cover", index=False)
        TABLE.to_excel(book, sheet_name="Sales", startrow=3, startcol=2)
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(TABLE.to_csv().encode()))
    with zipfile.ZipFile(tmp_path / "e.zip", "w") as archive:
        archive.writestr("e.csv", TABLE.to_csv())
    (tmp_path / "f.txt").write_text(TABLE.reset_index().to_string(index=False))
    TABLE.reset_index().to_csv(tmp_path / "g.csv")
    TABLE.astype(object).T.to_csv(tmp_path / "h.csv")
    for path in [*tmp_path.iterdir(), TABLE, pl.from_pandas(TABLE.reset_index())]:
        check(read_table(path))


def test_a_workbook_of_several_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        (TABLE / 1000).to_excel(book, sheet_name="Old")
        TABLE.to_excel(book, sheet_name="New")
    with pytest.raises(ValueError, match='sheet="Old"'):
        read_table(tmp_path / "a.xlsx")
    check(read_table(tmp_path / "a.xlsx", sheet="New"))
    check(read_table(tmp_path / "a.xlsx", sheet=0), TABLE / 1000)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12%", "7.5 %", "0"], [0.12, 0.075, 0]),
        (["(1,200.50)", "\u22123", "4-", "$5", "-$6", "($7)"], [-1200.5, -3, -4, 5, -6, -7]),
        (["1,00,000", "2,500"], [100000, 2500]),
        (["1,5", "2", "n/a", "#DIV/0!", ""], [1.5, 2, np.nan, np.nan, np.nan]),
        (["1.234", "987", "12.500"], [1234, 987, 12500]),
        (["1.234", "0.987"], [1.234, 0.987]),
        (["\uff11\uff12", "1e3"], [12, 1000]),
        (["TRUE", "false"], [1, 0]),
        (["02", "11", "US"], ["02", "11", "US"]),
        (["North", "NORTH.", "North", "a", "A"], ["North", "North", "North", "a", "A"]),
    ],
)
def test_cells(cells, values):
    text = "day;x\n" + "".join(f"2024-01-{i + 1:02};{cell}\n" for i, cell in enumerate(cells))
    np.testing.assert_array_equal(read(text)["x"].tolist(), values)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("2024-03-01,9:05 PM,7\n2024-03-02,9:10 AM,8\n", "2024-03-01 21:05"),
        ("date,hour,x\n2024-03-01,3,7\n2024-03-01,4,8\n", "2024-03-01 03:00"),
        ("year,month,x\n2024,3,7\n2024,4,8\n", "2024-03-01"),
        ("Year,Month,Day,x\n2024,March,5,7\n2024,April,1,8\n", "2024-03-05"),
        ("week,x\n2024-W10,7\n2024-W11,8\n", "2024-03-04"),
        ("quarter,x\nQ2 2024,7\nQ3 2024,8\n", "2024-04-01"),
        ("month,x\nMar-24,7\nApr-24,8\n", "2024-03-01"),
        ("Tag;x\n5. March 2024;7\n6. March 2024;8\n", "2024-03-05"),
        ("date,x\n45352,7\n45353,8\n", "2024-03-01"),
        ("timestamp,x\n1709251200,7\n1709254800,8\n", "2024-03-01 00:00Z"),
        ("t,x\n2024-03-10T00:00-05:00,7\n2024-03-11T00:00-04:00,8\n", "2024-03-10 05:00Z"),
        ('"x"\n"2024-03-01",7\n"2024-03-02",8\n', "2024-03-01"),
    ],
)
def test_dates(text, first):
    table = read(text)
    assert table.index[0] == pd.Timestamp(first)
    assert table.to_numpy().tolist() == [[7], [8]]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3\n4\n5\n", [3, 4, 5]),
        ("sold\n1,5\n2,25\n", [1.5, 2.25]),
        ('sold\n3\n""\n5\n', [3, np.nan, 5]),
        ('Units sold\n"1,200"\n900\n', [1200, 900]),
        ("sold\n3\n4\nTotal\n", [3, 4]),
        ("sold\n1\n2\n3\n6\n", [1, 2, 3, 6]),
        (" ".join(map(str, range(12))), range(12)),
    ],
)
def test_one_column(text, values):
    np.testing.assert_array_equal(read(text).to_numpy(), np.array([values]).T)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "Gr\xf6\xdfe"),
        ("gbk", "\u65e5\u671f"),
        (
            "cp1251",
            "\u041f\u0440\u043e\u0434\u0430\u0436\u0438 \u0437\u0430 \u0434\u0435\u043d\u044c",
        ),
    ],
)
def test_code_pages(encoding, word):
    assert list(read(f"date;{word}\n2024-01-01;1\n".encode(encoding))) == [word]


@pytest.mark.parametrize(
    ("text", "message", "remedy", "last"),
    [
        (
            "d,x\n01/02/2024,1\n01/03/2024,2\n",
            "Line 2.*1 February.*dayfirst",
            {"dayfirst": True},
            2,
        ),
        ("a;x\nu;1.234\nv;2.345\n", "Line 2, column 'x'.*decimal=", {"decimal": ","}, 2345),
        ('a,x\n"u\nu",1\nv,2\nw,3\nw,shut\n', "Line 6.*'shut'.*missing=", {"missing": "shut"}, 3),
        ("sent,paid,x\n2024-01-01,2024-01-05,4\n", 'date="sent"', {"date": "paid"}, 4),
    ],
)
def test_what_is_ambiguous_names_the_line_and_the_argument(text, message, remedy, last):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **remedy)["x"].dropna().iloc[-1] == last


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,x\n", "no rows of data"),
        (
            "date,x\n2024-01-01,1\n2024-02-31,2\n2024-03-01,3\n",
            "Line 3.*'2024-02-31' is not a date",
        ),
        ("date,x\n2024-01-01,1\n,2\n2024-03-01,3\n", "Line 3.*date is missing"),
        ("date,x\n2024-01-01,900\n2024-01-02,1,200\n2024-01-03,800\n", "Line 3 has more cells"),
        ('date,a,x\n2024-01-01,"u,1\n2024-01-02,v,2\n2024-01-03,w",3\n', "Line 2 opens a quote"),
        ("date,x\n2024-01-01,1 kg\n2024-01-02,2 kg\n2024-01-03,900 g\n", "Line 4.*'900 g'"),
        ("date,x\n2024-01-01,1\n2024-01-02,inf\n", "Line 3.*infinite"),
        ('{"x": [1, 2]}', "JSON"),
        (bytes(range(256)) * 9, "not a table"),
        (b"PAR1 and no more", "damaged"),
        (gzip.compress(b"x\n1\n", mtime=0)[:-9], "damaged"),
    ],
)
def test_a_faulty_file_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_what_was_skipped_is_noted():
    notes = read("Report\n\ndate,x\n2024-01-02,1\n2024-01-01,2\nTotal,3\n").attrs["notes"]
    assert notes[0].startswith("Skipped 1 line")
    assert notes[1:] == ["Skipped a total on line 6.", "Sorted the rows, oldest first."]


def test_the_size_limit_holds_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 500,000,000 bytes"):
        read_table(tmp_path / "large.csv")
    with pytest.raises(ValueError, match="limit is 10,000 columns"):
        read("a,b," * 6000 + "\n" + "1,2," * 6000)
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit is 1,000 bytes, unpacked"):
        read(gzip.compress(b"1\n" * 1000))


def test_reading_needs_no_torch():
    code = "import sys, botorch_regime.data; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
