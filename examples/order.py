"""How much to order, when what is not sold by the end of the period is thrown away."""

import numpy as np

from botorch_regime import Integer, Maximize

space = {"order": Integer(0, 100)}  # widen this until it holds your largest demand
objective = Maximize("profit")


def simulate(x, inputs, n):
    sold = np.minimum(x["order"], inputs.sample(n))
    return {"profit": 3.0 * sold - 1.0 * x["order"], "wasted": x["order"] - sold}  # price 3, cost 1
