"""Trials that do not trust the GP. Most have fixed places in every cycle of ten trials.

`scripts/search_quality.py` measures what leaving each out costs.
"""

CYCLE = 10

# A GP that has seen only a bowl is sure that there is no narrow well in it, and no acquisition
# would look for one. So a scout goes where no trial has been, or moves one of many decisions far.
SCOUTS: tuple[int, ...] = (1,)

# One that has seen the rim of a well takes it for a shallow one. So these trials go to the other
# hilltops of the prediction, under each likely regime, if there are any that are untried.
VISITS: tuple[int, ...] = (2, 6)

# A GP that is sure of a false optimum has no reason to simulate it. So up to this many trials at
# the end of a stage go to its decision, under the whole forecast.
CLOSING_CHECKS = 3

# When the GP sees nothing left to learn, any safe candidate tests it better than its own choice.
WANDERS = True

# While the best results beat their predictions, these trials go closer to them.
CLOSE_UPS: tuple[int, ...] = (0, 2, 4, 6, 8)

# A GP learns nothing from an infinite result, so it would never test how far it may go.
FRONTIER_PROBES = (5, 9)
