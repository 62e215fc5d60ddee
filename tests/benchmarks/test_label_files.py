"""Label files read the same however a spreadsheet saved them."""

import numpy as np
import pandas as pd
import pytest

from botorch_regime.benchmarks import get_problem
from botorch_regime.benchmarks.label_files import read_labels

MONTHS = pd.date_range("1999-01", "2010-12", freq="MS")
STATES = np.random.default_rng(0).integers(1, 5, len(MONTHS))
SPAN = MONTHS[12:-12]


def text(date="{0:%Y%m%d}", row="{date},{state}", header="Date,state", newline="\n"):
    dates = [
        date.format(m, (m - pd.Timestamp("1899-12-30")).days, int(f"{m:%Y%m%d}")) for m in MONTHS
    ]
    rows = [row.format(date=d, state=s) for d, s in zip(dates, STATES, strict=True)]
    return newline.join([header, *rows, ""])


def read(tmp_path, content):
    path = tmp_path / "labels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labels(path, (1, 2, 3, 4), SPAN)


SAVED_FORMS = {
    "published": text().encode("utf-8-sig"),
    "unicode text": text(row="{date}\t{state}", header="Date\tstate", newline="\r\n").encode(
        "utf-16"
    ),
    "title": text(header="Régimes économiques,\n,\nDate,state").encode("cp1252"),
    "semicolons": text(row="{date};{state},0;", header="sep=;\nDATE;State;"),
    "quoted and swapped": text(row='"{state}", "{date}"', header='"state", "Date"'),
    "index column": text(row="7,{date},{state}", header=",Date,state"),
    "empty rows": text(newline="\r,\r"),
    "total": text() + "total,3\n",
    "iso with time": text("{0:%Y-%m-%d %H:%M:%S}"),
    "month first": text("{0.month}/{0.day}/{0.year}"),
    "day first": text("{0:%d/%m/%Y}"),
    "short year": text("{0:%d.%m.%y}"),
    "month name": text("{0:%b-%y}"),
    "year and month": text("{0:%Y%m}"),
    "serial number": text("{1}"),
    "grouped digits": text('"{2:,.2f}"'),
    "exponent": text("{2:.7E}"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_alike(tmp_path, form):
    labels = read(tmp_path, SAVED_FORMS[form])
    assert labels.index.equals(SPAN)
    assert labels.tolist() == (STATES[12:-12] - 1).tolist()


BAD_FILES = {
    "The file is empty": "",
    "no rows of data": "Date,state\n",
    "no column 'state'": text(header="Date,regime"),
    "damaged": b"PK\x03\x04",
    "Line 146.*'2011-13' is not a date": text() + "2011-13,3\n",
    "2011-01 has the state 5": text() + "20110101,5\n",
    "Line 146 has more cells": text() + "20110101,1,5\n",
    "1999-01 has two different states": text() + f"19990101,{STATES[0] % 4 + 1}\n",
    "no row for 2005-03": text().replace("20050301", "20110301"),
    "Only 3 of the states": text().replace(",4", ",1"),
    "Line 2.*'2.00E.07' is not a date": text("{2:.2E}"),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files_are_explained(tmp_path, message):
    with pytest.raises(ValueError, match=f"labels.csv: .*{message}"):
        read(tmp_path, BAD_FILES[message])


def test_published_states_get_the_papers_mean_demands(tmp_path):
    (tmp_path / "labels.csv").write_text(text())
    stream = get_problem("inventory-4", tmp_path / "labels.csv").stream(0)
    means = {2: 30, 1: 18, 4: 12, 3: 1}
    assert stream.params[stream.regimes, 0].tolist() == [means[s] for s in STATES[12:-12]]
