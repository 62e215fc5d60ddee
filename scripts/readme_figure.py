"""Run the README's example and draw it as docs/figures/example.png."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

from botorch_regime import plotting

root = Path(__file__).parents[1]
readme = (root / "README.md").read_text(encoding="utf-8")
names: dict = {}
exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], names)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
plotting.plot_regimes(names["optimizer"].posterior, ax=left).set_ylabel("demand")
plotting.plot_decisions(names["optimizer"], ax=right).set_ylabel("units ordered")
figure.savefig(root / "docs" / "figures" / "example.png", dpi=90)
