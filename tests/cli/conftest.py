import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from botorch_regime import cli

PROBLEM = """\
import numpy as np
from botorch_regime import Integer, Maximize, Space

space = {"order": Integer(0, 90)}
objective = Maximize("profit")

def simulate(x, inputs, n):
    sold = np.minimum(x["order"], inputs.sample(n))
    return {"profit": 4 * sold - x["order"], "sold": sold}
"""


@pytest.fixture
def sales(tmp_path, monkeypatch):
    """A folder with sales.csv, whose demand is Poisson around 40, and a newsvendor in p.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    days = pd.date_range("2025-01-01", periods=120, name="date")
    table = pd.DataFrame({"sold": np.random.default_rng(0).poisson(40, 120)}, days)
    table.to_csv("sales.csv")
    Path("p.py").write_text(PROBLEM)
    return table


@pytest.fixture
def command(capfd):
    """Run a command line, and give its status, its output and any JSON object in that."""

    def run(line, *more):
        status = cli.main([*line.split(), *map(str, more)])
        out, err = capfd.readouterr()
        answer = json.loads(out) if "--json" in line and not status else None
        return SimpleNamespace(status=status, out=out, err=err, answer=answer)

    return run
