"""How much to order today of something that comes in two days, and keeps for three more.

It suits one item or, with --by, a whole range. Give it --context stock=... --context on_the_way=...
"""

import numpy as np

from botorch_regime import Integer, Minimize, Space

WASTE, LOST_SALE = 1.0, 3.0  # what each unit costs

horizon = 5
space = Space({"order": Integer(0, 2, relative=True)}, context=["stock", "on_the_way"])
objective = Minimize("cost")


def simulate(x, inputs, n):
    demand, context = inputs.paths(n), inputs.context
    tomorrow = np.maximum(context["stock"] - demand[:, 0], 0) + context["on_the_way"]
    left = np.maximum(tomorrow - demand[:, 1], 0) + x["order"] - demand[:, 2:].sum(axis=1)
    wasted, lost = np.maximum(left, 0), np.maximum(-left, 0)
    return {"cost": WASTE * wasted + LOST_SALE * lost, "wasted": wasted, "lost": lost}
