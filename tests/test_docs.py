"""The code in the README and the manual runs as written."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy.stats import poisson

import botorch_regime

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: "\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))) for page in PAGES}


def run_page(name, folder, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(folder)
    script = folder / "page.py"
    script.write_text(CODE[name], encoding="utf-8")
    with torch.random.fork_rng():
        names = runpy.run_path(str(script))
    plt.close("all")
    return names


def test_the_readme_staffs_to_its_service_level(tmp_path, monkeypatch):
    optimizer = run_page("README.md", tmp_path, monkeypatch)["optimizer"]
    x, calls = optimizer.decisions[-1].x, optimizer.posterior.paths(5000, seed=0)
    agents = np.repeat([x["early"], x["early"] + x["late"], x["late"]], [6, 2, 6])
    assert poisson.sf(calls - 1, 12 * agents).mean() > 0.88
    assert poisson.sf(calls - 1, 12 * 0.95 * agents).mean() < 0.9
    assert len(CODE["README.md"].splitlines()) < 25


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert len(targets) > 10
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_guides_autoregression_keeps_its_memory(tmp_path, monkeypatch):
    page = run_page("own-model.md", tmp_path, monkeypatch)
    rng = np.random.default_rng(0)
    days = [np.full(5000, page["demand"][-1])]
    for promo in page["promos"]["promo"][100:107]:
        days.append(24 + 0.75 * days[-1] + 12 * promo + rng.normal(0, 4, 5000))
    true = np.sum(days[1:], axis=0)
    # The model must also allow for a switch, and for its own parameters.
    assert true.std() < page["totals"].std() < 2.5 * true.std()
    assert page["totals"].mean() == pytest.approx(true.mean(), abs=1.5 * true.std())


UNCHECKED = [name for name in CODE if CODE[name] and name not in ("README.md", "own-model.md")]


@pytest.mark.parametrize("name", UNCHECKED)
@pytest.mark.filterwarnings("ignore:Skipping failed trials")
def test_a_page_runs_and_prints(name, tmp_path, monkeypatch, capsys):
    run_page(name, tmp_path, monkeypatch)
    assert capsys.readouterr().out


def test_every_export_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in botorch_regime.__all__:
        assert getattr(botorch_regime, name).__name__ == name
        assert f"::: botorch_regime.{name}\n" in reference
