"""The fewest agents who answer 80% of calls within 20 seconds. The file has calls an hour."""

import numpy as np
from scipy.stats import poisson

from botorch_regime import Integer, Minimize

WAGE, HANDLING, TARGET = 25.0, 120.0, 20.0  # an hour; seconds a call; seconds of waiting

space = {"agents": Integer(1, 200)}
objective = Minimize("cost", subject_to=["answered >= 0.8"])


def simulate(x, inputs, n):
    # Erlang's C formula stands in for your own model of the queue.
    agents, load = x["agents"], np.maximum(inputs.sample(n), 1e-9) * HANDLING / 3600
    load = np.minimum(load, agents)  # past this nobody is answered in time
    blocked = poisson.pmf(agents, load) / poisson.cdf(agents, load)
    waits = agents * blocked / (agents - load * (1 - blocked))
    answered = 1 - waits * np.exp(-(agents - load) * TARGET / HANDLING)
    return {"cost": WAGE * agents, "answered": answered.clip(0, 1)}
