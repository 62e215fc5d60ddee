"""The cheapest shifts for a day of 14 open hours. The file has calls an hour, in whole days."""

import numpy as np

from botorch_regime import Integer, Minimize

WAGE, MINUTES_A_CALL, MINUTES_OF_PATIENCE = 25.0, 2.0, 3.0
SHIFTS = {"early": (0, 8), "day": (2, 10), "late": (6, 14), "morning": (1, 6), "midday": (2, 8)}
COVER = np.array([[start <= hour < end for hour in range(14)] for start, end in SHIFTS.values()])

horizon = 14
space = {name: Integer(0, 100) for name in SHIFTS}
objective = Minimize("wages", subject_to=["at_once >= 0.9"])


def on_duty(x):
    return np.array([x[name] for name in SHIFTS]) @ COVER


def simulate(x, inputs, n):
    """Play n days minute by minute. Callers who find no free agent queue, and some hang up."""
    rng, calls, agents = inputs.rng, inputs.paths(n), on_duty(x)
    busy, queue = np.zeros((2, n), dtype=int)
    answered, arrived = np.zeros((2, horizon, n))
    for hour in np.repeat(np.arange(horizon), 60):
        busy -= rng.binomial(busy, 1 / MINUTES_A_CALL)
        queue -= rng.binomial(queue, 1 / MINUTES_OF_PATIENCE)
        new, free = rng.poisson(calls[:, hour] / 60), np.maximum(agents[hour] - busy, 0)
        arrived[hour] += new
        answered[hour] += np.clip(free - queue, 0, new)
        taken = np.minimum(free, queue + new)
        busy, queue = busy + taken, queue + new - taken
    # Each hour counts alike, or the cheapest roster would leave the quiet ones unstaffed.
    at_once = np.mean(1 - (arrived - answered) / np.maximum(arrived, 1), axis=0)
    return {"wages": WAGE * agents.sum(), "at_once": at_once}
