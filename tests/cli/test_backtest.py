import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

PROBLEM = """\
import numpy as np
from botorch_regime import Choice, Integer, Maximize, Space

space = Space({"<b>order": Integer(0, 90), "van": Choice(["=1+1", "$a^$"])}, context=["stock"])
objective = Maximize("profit", subject_to=["sold >= 30"])

def simulate(x, inputs, n):
    sold = np.minimum(x["<b>order"] + inputs.context["stock"], inputs.sample(n))
    return {"profit": 4 * sold - x["<b>order"], "sold": sold}

def carry(x, context, observed):
    return {"stock": context["stock"] + 1}
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_backtest_and_its_report(sales, command):
    name = "<script>alert(1)</script> $x^$"
    sales.rename(columns={"sold": name}).to_csv("sales.csv")
    Path("p.py").write_text(PROBLEM)
    result = command(
        "backtest sales.csv --problem p.py --stages 3 --budget 2 --context stock=5 --json "
        "--report out/report.html --out table.csv --plot gain.png"
    )
    table = pd.read_csv("table.csv", index_col=0)
    assert table["aware_stock"].tolist() == [5, 6, 7]
    assert set(table["aware_van"]) <= {"'=1+1", "$a^$"}
    for method, summary in result.answer["methods"].items():
        orders = table[f"{method}_<b>order"].to_numpy()
        profits = 4 * np.minimum(orders + [5, 6, 7], sales["sold"][-3:]) - orders
        assert summary["objective"] == pytest.approx(profits.mean())

    page = Page(Path("out/report.html").read_text(encoding="utf-8"))
    assert page.tags.isdisjoint({"script", "b", "link"})
    assert name in page.text
    assert f"{result.answer['methods']['aware']['objective']:.4g}" in page.text
    assert re.search("The limit sold >= 30 (held|was missed)", page.text)
    assert len(page.links) == 6
    drawn = ""
    for link in page.links:
        svg = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))
        drawn += "".join(ElementTree.fromstring(svg).itertext())
    assert all(word in drawn for word in ("<script>alert(1)</script>", "$x^$"))


def test_there_must_be_stages_to_learn_from(sales, command):
    assert "leaves none of the 120" in command("backtest sales.csv --problem p.py --stages 120").err
