"""Write results.md. Only the marked blocks are replaced, so text around them stays."""

from __future__ import annotations

import re
from pathlib import Path

from study_parts import claims, figures, tables
from study_parts.results import Runs

# The block's name, its heading when first written, its table and its figure.
_SECTIONS = (
    ("claims", "The paper's claims", claims.table, None),
    ("gaps", "Cumulative GAP", tables.gaps, figures.gaps),
    ("returns", "Portfolios", tables.returns, figures.returns),
    ("solver", "Solver regret", tables.solver, None),
    ("algorithm", "Algorithm 1 beside the default loop", tables.algorithm, None),
    ("budgets", "Acquisition and budget", tables.budgets, figures.budgets),
    ("loops", "Without reuse, and without this library", tables.loops, None),
    ("coverage", "Coverage of the decision's interval", tables.coverage, None),
    ("theory", "Convergence", tables.convergence, figures.convergence),
)


def write(folder: Path, out: Path) -> Path:
    """Write up the runs in `folder` as `out`/results.md, with figures in `out`/figures."""
    runs = Runs(folder)
    is_quick = runs.settings["size"]["name"] == "quick"
    caution = "From quick runs, whose figures mean nothing.\n\n" if is_quick else ""
    (out / "figures").mkdir(parents=True, exist_ok=True)
    claims.findings(runs).to_csv(out / "figures" / "study-claims.csv", index=False)
    page = out / "results.md"
    text = page.read_text(encoding="utf-8") if page.exists() else "# Results\n"
    for name, heading, tabulate, draw in _SECTIONS:
        body = caution + tabulate(runs)
        if draw and (figure := draw(runs)):
            image = f"figures/study-{name}.png"
            figure.savefig(out / image, dpi=90)
            body += f"\n\n![{heading}]({image})"
        text = with_block(text, name, heading, body)
    page.write_text(text, encoding="utf-8")
    return page


def with_block(text: str, name: str, heading: str, body: str) -> str:
    """Replace the named block of `text`, or add it at the end under its heading."""
    start, end = f"<!-- study:{name} -->", f"<!-- /study:{name} -->"
    block = f"{start}\n\n{body}\n\n{end}"
    text, found = re.subn(f"{start}.*?{end}", lambda _: block, text, flags=re.DOTALL)
    return text if found else f"{text}\n## {heading}\n\n{block}\n"
