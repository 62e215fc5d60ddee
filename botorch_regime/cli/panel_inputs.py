"""The series, covariates and context that a command reads from a long table, given --by."""

from __future__ import annotations

import argparse
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from botorch_regime.cli.console import Console
from botorch_regime.cli.inputs import covariate_file, is_file_name, read_file
from botorch_regime.data import read_table
from botorch_regime.data.files.cells import find_name
from botorch_regime.data.labels import show_label
from botorch_regime.online.panel.context import by_series

if TYPE_CHECKING:
    from botorch_regime.cli.problem_file import ProblemFile
    from botorch_regime.online import PanelOptimizer


@dataclass(frozen=True)
class PanelContents:
    """What a long table holds. Each table is `stages x series`.

    Attributes:
        values: The input, up to the last date that has a value.
        beside: The covariates' and the context's columns, by name. They may run further.
        shared: Covariates from files of their own, which all series have alike.
    """

    by: str
    values: pd.DataFrame
    censored: pd.DataFrame | None
    covariate_names: list[str]
    beside: dict[str, pd.DataFrame]
    shared: pd.DataFrame | None

    @classmethod
    def read(cls, arguments: argparse.Namespace, console: Console) -> PanelContents:
        """Read the file as the options say, and say what was read."""
        if arguments.spread or len(arguments.column or ()) > 1:
            raise ValueError("--by takes one --column, and cannot go with --spread.")
        given = [text for text in arguments.covariates or () if not is_file_name(text)]
        known = [name.strip() for text in given for name in text.split(",")]
        context = [
            t
            for t in getattr(arguments, "context", None) or ()
            if "=" not in t and not is_file_name(t)
        ]

        def wide(columns: list[str], how: str) -> pd.DataFrame:
            how = how if arguments.every else "sum"
            own = argparse.Namespace(**vars(arguments) | {"spread": arguments.by, "how": how})
            return read_file(own, columns, [])

        table = wide(arguments.column or [], arguments.how)
        values = table.loc[: table.last_valid_index()]
        if arguments.every and not arguments.keep_partial:
            first, last = table.attrs.get("partial", (False, False))
            values = values.iloc[int(first) : len(values) - last]
        flags = (
            wide([arguments.censored], "max").reindex_like(values) if arguments.censored else None
        )
        files = [
            covariate_file(Path(t), arguments, table.index)
            for t in arguments.covariates or ()
            if is_file_name(t)
        ]
        beside = {name: wide([name], "mean") for name in [*known, *context]}
        span = " to ".join(map(show_label, values.index[[0, -1]]))
        lines = [
            f"Read {values.shape[1]:,} series from {arguments.file.name}: {span}.",
            *table.attrs["notes"],
        ]
        console.say("\n  ".join(lines) + "\n")
        console.answer(
            read={"file": str(arguments.file), "series": values.shape[1], "rows": len(values)}
        )
        console.watch_for_compiling()
        return cls(
            arguments.by, values, flags, known, beside, pd.concat(files, axis=1) if files else None
        )

    def show(
        self, panel: PanelOptimizer, stage: int, takes_covariates: bool, revise: bool = False
    ) -> None:
        """Have a panel observe the stages before `stage`."""
        flags = None if self.censored is None else self.censored.iloc[:stage]
        covariates = self._long_covariates() if takes_covariates else None
        if covariates is None:
            panel.observe(self.values.iloc[:stage], censored=flags, revise=revise)
            return
        long = self._long(
            {"\0value": self.values.iloc[:stage], **({} if flags is None else {"\0flag": flags})}
        )
        censored = None if flags is None else "\0flag"
        panel.observe(
            long, self.by, "\0value", covariates=covariates, censored=censored, revise=revise
        )

    def _long(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        stacked = pd.DataFrame(
            {name: table.stack(future_stack=True) for name, table in tables.items()}
        )
        return stacked.rename_axis(["date", self.by]).reset_index(self.by)

    def _long_covariates(self) -> pd.DataFrame | None:
        tables = {name: self.beside[name] for name in self.covariate_names}
        for name, column in () if self.shared is None else self.shared.items():
            tables[str(name)] = pd.DataFrame(dict.fromkeys(self.values.columns, column))
        return self._long(tables) if tables else None

    def contexts(
        self, arguments: argparse.Namespace, problem: ProblemFile, stage: int
    ) -> dict[Hashable, dict[str, Any]]:
        """Each series' context at a stage: from the table's columns, a file, or NAME=VALUE."""
        names, wanted = self.values.columns, list(problem.space.context)
        for_all = problem.given_context(arguments.context)
        found: dict[Hashable, dict[str, Any]] = {name: dict(for_all) for name in names}
        for column in self.beside.keys() - self.covariate_names:
            rows = self.beside[column].loc[self.values.index[stage - 1] :].iloc[1:2]
            for name, value in rows.squeeze(axis=0).dropna().items() if len(rows) else ():
                found[name][find_name(column, wanted, "context")] = value
        for path in filter(is_file_name, arguments.context or ()):
            if not wanted:
                raise ValueError(f"--context was given, but the space in {problem.path} has none.")
            table = read_table(path, dayfirst=arguments.dayfirst, decimal=arguments.decimal)
            key = find_name(self.by, table.columns, f"column in {path} named")
            others = [name for name in wanted if not any(name in own for own in found.values())]
            table = table.rename(
                columns={find_name(n, table.columns, f"column in {path} named"): n for n in others}
            )
            for name, values in by_series(table, others, names, key, path).items():
                found[name] |= values
        return {name: own for name, own in found.items() if own}
