"""The other decisions that `decide --predict` asks about."""

import argparse
import re
from typing import Any

import pandas as pd

from botorch_regime.cli.options import pair
from botorch_regime.cli.problem_file import read_value
from botorch_regime.data.files.cells import find_name
from botorch_regime.problem import Space


def other_decisions(text: str, decided: pd.DataFrame, space: Space) -> pd.DataFrame:
    """Some decisions with the changes of a --predict, as "agents=40" or "agents-=5,shift=late"."""
    rows = decided[list(space.variables)].dropna(how="all")
    for part in re.split(r",(?=[^,]*=)", text):
        try:
            given, value = pair(part)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--predict {error}.") from None
        sign = {"+": 1, "-": -1}.get(given[-1], 0)
        name = find_name(given[: -1 if sign else None].strip(), space.variables, "variable")
        new: Any = read_value(space.variables[name], value, name, "--predict")
        rows = rows.assign(**{name: rows[name] + sign * new if sign else [new] * len(rows)})
    return rows
