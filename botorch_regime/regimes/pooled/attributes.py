"""What a series' attributes say of it: which others are its kin, and how much it will sell."""

import numpy as np
import pandas as pd

_BINS = 8
_MOST_LEVELS = 200  # of one attribute, the commonest, that have an effect on the level
_MOST_GROUPINGS = 4
_RIDGE = 0.5


def groups_of(attributes: pd.DataFrame) -> list[np.ndarray]:
    """For each attribute, the number of each series' group. A quantity is cut into ranges."""
    found = []
    for _, column in attributes.items():
        is_quantity = column.dtype.kind == "f" and column.nunique() > max(_BINS, len(column) / 10)
        labels = pd.qcut(column, _BINS, duplicates="drop") if is_quantity else column
        found.append(pd.factorize(labels, use_na_sentinel=False)[0])
    return found


def kin(groups: list[np.ndarray], count: int) -> list[np.ndarray]:
    """All series together, and then the groupings whose groups are largest."""
    split = sorted((each for each in groups if 0 < each.max() < count / 2), key=np.max)
    return [np.zeros(count, dtype=int), *split[:_MOST_GROUPINGS]]


def expected_levels(levels: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Each series' level as the others' attributes predict it. `levels` are NaN where unknown."""
    is_known = ~np.isnan(levels)
    logs = np.log(levels[is_known])
    flags = [each[:, None] == np.bincount(each).argsort()[-_MOST_LEVELS:] for each in groups]
    # The large constant column leaves the overall mean all but unshrunk.
    design = np.hstack([np.full((len(levels), 1), 100.0), *flags])
    known = design[is_known]
    solved = np.linalg.solve(known.T @ known + _RIDGE * np.eye(design.shape[1]), known.T)
    predicted = design @ (solved @ logs)
    leverage = np.einsum("ij,ji->i", known, solved).clip(max=0.999)
    predicted[is_known] = logs - (logs - predicted[is_known]) / (1 - leverage)
    return np.asarray(np.exp(predicted.clip(logs.min(), logs.max())))
