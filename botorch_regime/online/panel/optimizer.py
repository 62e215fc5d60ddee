"""`PanelOptimizer`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import read_count, read_device
from botorch_regime.forecast.draws import Draws
from botorch_regime.online.forecaster import is_regime_model
from botorch_regime.online.loop import Loop
from botorch_regime.online.panel import saving, tables
from botorch_regime.online.panel.context import by_series
from botorch_regime.online.panel.run import PanelRun
from botorch_regime.online.questions import read_scale
from botorch_regime.online.tables import simulations_table
from botorch_regime.online.trial_book import check_replications
from botorch_regime.problem.objective import Objective, read_objective
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Simulator, Trial
from botorch_regime.regimes import Emission, RegimeModel, RegimePosterior
from botorch_regime.settings import Settings
from botorch_regime.storage.checkpoint import load_run
from botorch_regime.storage.contents import OwnParts


class PanelOptimizer(Loop[PanelRun]):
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
        model: The regime model, which is fitted to each series.
        space: A `Space`, or a dict of variables by name.
        budget: Simulations a stage, for the whole panel.
        num_initial: Those that come on top of the first stage's; 120, and 40 more a variable.
        batch_size: Simulations chosen together, of which a panel takes at least 8.
        executor: It runs the forecasts as well as the trials, with the same result.

    The other arguments are those of `RegimeOptimizer`.
    """

    def __init__(
        self,
        model: RegimeModel,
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
        if not is_regime_model(model):
            raise TypeError(
                f"`model` must be a regime model, such as RegimeRegression(); got {model!r}."
            )
        statement = Statement.read(space, read_objective(objective, maximize), None, None, None)
        usual_initial = min(120 + 40 * len(statement.decisions.variables), 1000)
        settings = Settings(
            budget=budget,
            num_replications=num_replications,
            seed=np.random.SeedSequence().entropy if seed is None else seed,  # type: ignore[arg-type]
            acquisition=acquisition,
            search=search,
            num_samples=num_samples,
            num_initial=usual_initial if num_initial is None else num_initial,
            batch_size=batch_size,
            max_points=max_points,
            memory=memory,
            on_failure=on_failure,
            progress=progress,
            timeout=timeout,
            surrogate=surrogate,
            horizon=horizon,
            is_drawn=True,
        )
        run = PanelRun(statement, settings, model, read_device(device))
        self._begin(run, checkpoint, simulator, executor)

    def observe(
        self,
        table: Any,
        by: str | None = None,
        column: str | None = None,
        *,
        covariates: Any = None,
        censored: Any = None,
        revise: bool = False,
    ) -> None:
        """Add real inputs, which begins a new stage. Rows that were seen before are skipped.

        Args:
            table: A column for each series, or a long table. NaN before a series' first value
                means that it did not exist, and a date that it lacks is a missing value.
            by: In a long table, the column that names the series.
            column: In a long table, the column of the input.
            covariates: The names of columns of a long table, whose rows may run ahead without a
                value. Or a dated table: for all series, or with the column `by`.
            censored: The name of a column, or booleans like the table: true where the input was
                at least the value seen.
            revise: Whether to apply past values that have changed. If not, they are refused.
        """
        run = self._run
        if covariates is not None and not getattr(run.model, "takes_covariates", False):
            raise ValueError(
                f"{type(run.model).__name__} cannot use covariates. Use RegimeRegression."
            )
        data = run.data.extended(table, by, column, covariates, censored, revise)
        is_same_stage, run.by = len(data.values) == run.stage, by or run.by
        run.take(data, *((run.at, run.scale) if is_same_stage else (None, 1.0)))

    def decide(
        self, *, context: Any = None, covariates: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """Spend what is left of this stage's budget, then recommend.

        Args:
            context: A table with a row for each series, named by its index or by a column.
            covariates: Those of the coming stages, as for `observe`.
            at: The coming stage's date, where that is not the calendar's next.

        Returns:
            A row for each series: each variable; the objective's `mean`, with a 95% interval from
            `lower` to `upper`; the same for each output; each limit's chance; and a `note`. A
            series that cannot be decided for has only its note.
        """
        runner = self._runner("decide")
        self._run.prepare(covariates, at, context, self.executor)
        self._run.members()
        runner.run_stage()
        return self.recommend()

    def recommend(
        self, *, context: Any = None, covariates: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """Decide from the simulations at hand, without running any. Arguments as for `decide`."""
        self._run.prepare(covariates, at, context, self.executor)
        return tables.predicted(self._run, self._run.recommend())

    def ask(
        self, q: int = 1, *, context: Any = None, covariates: Any = None, at: Any = None
    ) -> list[Trial]:
        """Choose `q` trials to run, each of which names its `series`. Arguments as for `decide`."""
        count = read_count(q, "q", 1, 1_000)
        self._run.prepare(covariates, at, context, self.executor)
        trials = self._run.issue(count, is_for_decide=False)
        self._run.changed()
        return trials

    def confirm(self, num_replications: int, x: Any = None) -> pd.DataFrame:
        """Measure decisions by one trial each, which costs no budget and which the panel keeps.

        Args:
            num_replications: For each series.
            x: A table of decisions for some of the series; by default this stage's, for all.

        Returns:
            Rows as from `decide`, with figures that rest on no GP.
        """
        run, runner = self._run, self._runner("confirm")
        size, statement = (
            read_count(num_replications, "num_replications", 2, 10_000_000),
            run.statement,
        )
        check_replications(statement.objective, size)
        run.prepare(None, None, None, self.executor)
        if x is None:
            if not run.decisions or run.decisions[-1]["stage"] != run.stage:
                run.recommend()
            numbers = dict(zip(run.names, run.decisions[-1]["x"], strict=False))
            rows = {
                n: statement.decisions.encode(np.array(v))
                for n, v in numbers.items()
                if v is not None
            }
        else:
            given = by_series(x, list(statement.decisions.variables), run.names, run.by, "x")
            is_decided = {member.name for member in run.members()}
            rows = {
                n: statement.read_decisions([v], "x")[0]
                for n, v in given.items()
                if n in is_decided
            }
        chosen = [(member, rows[member.name]) for member in run.members() if member.name in rows]
        if not chosen:
            raise ValueError("`x` names no series that can be decided for.")
        run.ledger.extend_budget(len(chosen))
        results = runner.results_of(run.enter_trials(chosen, size, 0, is_for_decide=True))
        members, decided = zip(*chosen, strict=True)
        return tables.measured(run, list(members), np.array(decided), results)

    def what_if(self, scale: float = 1.0, covariates: Any = None, context: Any = None) -> Self:
        """A separate panel, with these simulations and a fresh budget; see `RegimeOptimizer`."""
        factor, (other, run) = read_scale(scale), self._separate()
        run.ledger.pending.clear()
        run.take(run.data, run.at, run.scale * factor)
        run.ledger.begin_stage()
        if covariates is not None or context is not None:
            run.prepare(covariates, None, context, self.executor)
        return other

    def posterior(self, name: Hashable) -> RegimePosterior:
        """One series' forecast of the coming stage."""
        return self._run.posterior(name)

    def posteriors(self, at: Any = None) -> Iterator[tuple[Hashable, RegimePosterior | str]]:
        """Each series' name in turn, with its forecast or the reason why it has none."""
        return self._run.posteriors(at)

    @property
    def series(self) -> list[Hashable]:
        """The names of the series, in the order in which they came."""
        return self._run.names.tolist()

    def simulations_table(self) -> pd.DataFrame:
        """As for `RegimeOptimizer`, with the `series` of each trial."""
        run = self._run
        names = list(Draws.of(np.ones((2, run.settings.horizon or 1))).summary)
        table = simulations_table(run.ledger.finished, run.statement, names)
        owners = run.names[[run.owners[i] for i in sorted(r.id for r in run.ledger.finished)]]
        table.insert(0, "series_" if "series" in table else "series", owners)
        return table

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        simulator: Simulator | None = None,
        *,
        emission: Emission | None = None,
        model: RegimeModel | None = None,
        objective: Objective | None = None,
        executor: Executor | None = None,
        device: torch.device | str | None = None,
        autosave: bool | None = None,
    ) -> Self:
        """Resume a panel exactly where it was saved. Arguments as for `RegimeOptimizer.load`."""
        own = OwnParts(emission, model)
        run, checkpoint = load_run(path, own, read_device(device), autosave, saving.restore)
        return cls._resumed(run, checkpoint, simulator, executor, objective)

    def __repr__(self) -> str:
        return (
            f"PanelOptimizer({len(self.series)} series, {self.num_stages} stages observed, "
            f"{self.num_simulations} simulations)"
        )
