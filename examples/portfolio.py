"""The mix of assets that loses least on its worst days. The file has a column of returns each."""

import numpy as np

from botorch_regime import Minimize, Real, Space

ASSETS = ["first", "second", "third", "fourth"]  # one name for each column, in their order

space = Space({name: Real(0, 1) for name in ASSETS}, constraints=[" + ".join(ASSETS) + " == 1"])
objective = Minimize("loss", cvar=0.9)  # the mean of the worst 10% of outcomes


def simulate(x, inputs, n):
    weights = np.array([x[name] for name in ASSETS])
    return {"loss": -inputs.sample(n) @ weights}
