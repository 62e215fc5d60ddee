"""The optimizer of many series, which share one surrogate."""

import os
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.keys import By, as_known
from botorch_regime.data.panel import by_series
from botorch_regime.notices import warn
from botorch_regime.online import given, questions, tables
from botorch_regime.online.shell import Optimizer
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.simulator import Simulator
from botorch_regime.problem.statement import Situation
from botorch_regime.regimes import RegimeModel, RegimePosterior
from botorch_regime.search.figures import predicted_figures
from botorch_regime.search.totals import why_broken, why_infeasible


class PanelOptimizer(Optimizer):
    """Decide for up to 20,000 series that have one simulator, and so can share its simulations.

    Each series has its own forecast and context. Make a variable `relative` if it should grow with
    the series, as an order does. What else sets a series apart, such as its price, is context.

    Example:
        >>> sales = pd.DataFrame(np.random.default_rng(0).poisson([5, 40, 300], (60, 3)))
        >>> def simulate(x, inputs, n):
        ...     return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        >>> space = {"order": Integer(0, 3, relative=True)}
        >>> shop = PanelOptimizer(RegimeRegression(), space, maximize=True, simulator=simulate)
        >>> shop.observe(sales)
        >>> shop.decide().columns.tolist()
        ['order', 'mean', 'lower', 'upper', 'note']

    Args:
        model: `Pooled`, which learns across the series, or a model that is fitted to each. With
            None, give each stage's forecasts to `set_forecast`.
        space: A `Space`, or a dict of variables by name.
        budget: Simulations a stage, for the whole panel.
        num_initial: Those that come on top of the first stage's; 120, and 40 more a variable.
        batch_size: Simulations chosen together, of which a panel takes at least 8.
        executor: It runs the forecasts as well as the trials, with the same result.

    The other arguments are those of `RegimeOptimizer`.
    """

    is_panel = True

    def __init__(
        self,
        model: RegimeModel | None,
        space: Any,
        *,
        objective: Objective | None = None,
        maximize: bool | None = None,
        simulator: Simulator | None = None,
        horizon: int | None = None,
        budget: int = 40,
        num_replications: int = 100,
        seed: int | None = None,
        acquisition: str = "kg",
        search: str = "pool",
        surrogate: str = "fast",
        num_samples: int = 100,
        num_initial: int | None = None,
        executor: Executor | None = None,
        batch_size: int = 1,
        max_points: int = 1000,
        memory: str = "sparse",
        on_failure: str = "raise",
        timeout: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(model, space, locals())

    def read_context(self, context: Any) -> dict[int, np.ndarray] | None:
        if context is None or not self.num_stages:
            return None
        if not self.problem.context.width:
            self.problem.read_context(context)  # which refuses it
        data = self.engine.data
        columns = list(self.problem.context.variables)
        rows = {}
        for i, values in by_series(context, columns, data.names, data.by, "context").items():
            try:
                rows[i] = self.problem.read_context(values)
            except ValueError as error:
                raise ValueError(f"For the series {data.names[i]!r}: {error}") from None
        return rows

    def observe(
        self,
        table: Any,
        by: By = None,
        column: str | None = None,
        *,
        covariates: Any = None,
        censored: Any = None,
        revise: bool = False,
        empty: str | None = None,
        attributes: Any = None,
    ) -> None:
        """Add real inputs, which begins a new stage. Rows that were seen before are skipped.

        Args:
            table: A column for each series; a long table; or a row for each series, with dates
                across the columns. NaN before a series' first value means that it did not exist.
            by: The column that names the series of each row, or a list such as
                `["store", "item"]`. Series are then named by tuples. A table of context,
                covariates or attributes may have only some of those columns.
            column: In a long table, the column of the input.
            covariates: The names of columns of a long table, whose rows may run ahead without a
                value. Or a dated table: for all series, or with the column `by`. Or a list
                of names and tables.
            censored: The name of a column, or booleans like the table: true where the input was
                at least the value seen.
            revise: Whether to apply past values that have changed, or been blanked or deleted.
                If not, changed ones are refused.
            empty: What a date means for a series that has no row for it in a long table: "zero",
                "missing", "closed", or "auto" for the rule of `read_table`. It holds for the whole
                history, and until another is given. At first it is "auto".
            attributes: What does not change, such as an item's group: a table with a row for each
                series, named by its index or the column `by`. `Pooled` learns from it, and by it
                forecasts a series that has only NaN so far.
        """
        data = self.engine.data.with_panel(table, by, column, covariates, censored, revise, empty)
        self.engine.observe(data.with_attributes(attributes))

    def set_forecast(self, table: Any, by: By = None, *, correlation: float = 0.5) -> None:
        """Begin a new stage, with a new budget, under another tool's forecasts.

        Args:
            table: A row of quantiles for each series and coming date, in any form that
                `Forecast.from_quantiles` takes. Or a dict of `Forecast`s by series.
            by: The column or columns that name the series.
            correlation: That of each stage with the next, which a table does not tell.
        """
        given.set_panel_forecast(self.engine, table, by, correlation)

    def decide(
        self, *, context: Any = None, covariates: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """Spend what is left of this stage's budget, then recommend.

        Args:
            context: A table with a row for each series, named by its index or by columns. One
                that it lacks, and that has no value in the latest stage, is left out with a note.
            covariates: Those of the coming stages, as for `observe`.
            at: The coming stage's date, where that is not the calendar's next.

        Returns:
            A row for each series: each variable; the objective's `mean`, with a 95% interval from
            `lower` to `upper`; the same for each output; each limit's chance; the dates that it is
            `for`; and a `note`. A series that cannot be decided for has only its note. A limit on
            a total has its `total(...)`, `chance(...)` and `price(...)`, alike in every row.
        """
        runner = self.runner("decide")
        self.engine.prepare(covariates, at, self.read_context(context), self.executor)
        runner.run_stage()
        return self.recommend()

    def recommend(
        self, *, context: Any = None, covariates: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """Decide from the simulations at hand, without running any. Arguments as for `decide`."""
        stage = self.engine.prepare(covariates, at, self.read_context(context), self.executor)
        utility, x = self.engine.recommend()
        figures = predicted_figures(utility, x[:, None])
        self.engine.enter_decision(x)
        totals = utility.total_figures
        if note := why_broken(totals) or why_infeasible(figures, totals):
            warn(note)
        table = tables.panel_table(self.engine, stage.situations, x, figures, totals)
        return self._by_name(table, range(len(stage.forecasts)))

    def predict(self, table: Any) -> pd.DataFrame:
        """What other decisions would give under this stage's forecasts. It simulates nothing.

        Args:
            table: A row of decisions for each series that is asked about, named as for `context`.

        Returns:
            Those rows with, for each output, `NAME_mean` and the 95% interval from `NAME_lower` to
            `NAME_upper`. They are NaN for a series that cannot be decided for.
        """
        asked, chosen = self._read_decisions(table, "table")
        columns = questions.predict(self.engine, list(chosen), np.array(list(chosen.values())))
        return self._by_name(pd.DataFrame(columns, [each.series for each in chosen]), asked)

    def confirm(self, num_replications: int, x: Any = None) -> pd.DataFrame:
        """Measure decisions by simulation. The trials cost no budget, and the panel keeps them.

        Args:
            num_replications: For each series.
            x: A table of decisions for some of the series; by default this stage's, for all.

        Returns:
            Rows as from `decide`, with figures that rest on no GP. Totals need all series.
        """
        runner = self.runner("confirm")
        total = questions.read_replications(self.engine, num_replications)
        stage = self.engine.prepare(executor=self.executor)
        if x is None:
            if not self.engine.decisions.of(stage.number):
                self.recommend()
            numbers = self.engine.decisions.of(stage.number)
            encode = self.problem.decisions.encode
            chosen = {s: encode(numbers[s.series]) for s in stage.situations if s.series in numbers}
        else:
            chosen = self._read_decisions(x, "x")[1]
        measured, totals = questions.confirm(runner, total, chosen)
        figures = [found for found, _ in measured]
        totals = totals if len(chosen) == len(stage.situations) else []
        rows = np.array(list(chosen.values()))
        table = tables.panel_table(self.engine, list(chosen), rows, figures, totals)
        return self._by_name(table, table.index)

    def _read_decisions(
        self, table: Any, argument: str
    ) -> tuple[list[int], dict[Situation, np.ndarray]]:
        """The series that a table names, and the row of x of each that can be decided for."""
        situations = {s.series: s for s in self.engine.prepare(executor=self.executor).situations}
        data = self.engine.data
        names = list(self.problem.decisions.variables)
        asked = by_series(table, names, data.names, data.by, argument)
        decided = [i for i in asked if i in situations]
        if not decided:
            raise ValueError(f"`{argument}` names no series that can be decided for.")
        rows = self.problem.read_decisions([asked[i] for i in decided], argument)
        return list(asked), {situations[i]: row for i, row in zip(decided, rows, strict=True)}

    def _by_name(self, table: pd.DataFrame, series: Sequence[int]) -> pd.DataFrame:
        """The rows of these series. One that the table lacks is blank, and any note says why."""
        if lacking := sorted(set(series) - set(table.index)):
            whole = table.select_dtypes("integer").columns
            table = table.reindex(series).astype(dict.fromkeys(whole, "Int64"))
            if table.columns[-1].rstrip("_") == "note":
                notes = map(self.engine.prepare().note, lacking)
                table.loc[lacking, table.columns[-1]] = list(notes)
        return table.set_axis(self.engine.data.labels_of(series))

    def posterior(self, name: Hashable) -> RegimePosterior:
        """One series' forecast of the coming stage."""
        (name,) = as_known([name], self.series)
        if name not in self.engine.data.names:
            raise ValueError(f"The panel has no series {name!r}. It has {self.series!r:.200}.")
        return self.engine.posterior(self.engine.data.names.index(name))

    def posteriors(self, at: Any = None) -> Iterator[tuple[Hashable, RegimePosterior | str]]:
        """Each series' name in turn, with its forecast or the reason why it has none."""
        data = self.engine.data.with_coming(None, at)
        found = self.engine.forecaster.posteriors(data, range(len(data.names)))
        return zip(data.names, (posterior or note for posterior, note in found), strict=True)

    @property
    def series(self) -> list[Hashable]:
        """The names of the series, in the order in which they came."""
        return list(self.engine.data.names)

    def __repr__(self) -> str:
        return (
            f"PanelOptimizer({len(self.series)} series, {self.num_stages} stages observed, "
            f"{self.num_simulations} simulations)"
        )
