"""Measure how honest and how accurate the regime models are, mostly on generated series.

Usage: python scripts/regime_quality.py [PART ...] [--series N]
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
import torch
from arch.data import frenchdata
from torch.distributions import Gamma as GammaPrior
from torch.distributions import LogNormal, Uniform
from torch.distributions import Normal as NormalPrior

from botorch_regime.benchmarks import get_problem
from botorch_regime.regimes import (
    HDPHMM,
    Emission,
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
    RegimeWarning,
    read_series,
)
from botorch_regime.regimes.hmm.strays import find_strays

# A family with fixed priors, which series can be drawn from, and its number of regimes.
CALIBRATED = {
    "Exponential": (Exponential(GammaPrior(1.0, 0.1)), 4),
    "Poisson": (Poisson(LogNormal(2.0, 1.0)), 3),
    "Normal, sd known": (Normal(sd=3.0, mean_prior=Uniform(0.0, 50.0)), 3),
    "Normal": (Normal(mean_prior=NormalPrior(0.0, 5.0), sd_prior=LogNormal(0.0, 0.7)), 3),
    "Gamma": (Gamma(LogNormal(2.0, 1.0), LogNormal(-1.0, 0.5)), 2),
    "NegativeBinomial": (NegativeBinomial(LogNormal(2.5, 1.0), LogNormal(-1.5, 0.7)), 2),
}
# A family with default priors, three well-separated regimes, and a fourth that is far off.
SEPARATED = {
    "Exponential": (Exponential(), [[1], [20], [400], [20_000]]),
    "Poisson": (Poisson(), [[3], [15], [40], [120]]),
    "Normal": (Normal(), [[0, 1], [5, 1], [12, 2], [40, 1]]),
    "Gamma": (Gamma(), [[2, 0.3], [8, 0.3], [30, 0.3], [300, 0.3]]),
    "NegativeBinomial": (NegativeBinomial(), [[3, 0.1], [25, 0.1], [120, 0.1], [1500, 0.1]]),
}


def simulate(
    emission: Emission,
    params: np.ndarray,
    transitions: np.ndarray,
    length: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """A series and its regimes."""
    path = [rng.integers(len(params))]
    for uniform in rng.random(length - 1):
        path.append(transitions[path[-1]].cumsum()[:-1].searchsorted(uniform))
    by_regime = np.array([emission.sample(member, length, rng) for member in params])
    return by_regime[path, np.arange(length)], np.array(path)


def persistent(size: int, stay: float = 0.9) -> np.ndarray:
    """A transition matrix with ``stay`` on its diagonal."""
    if size == 1:
        return np.ones((1, 1))
    return np.where(np.eye(size), stay, (1 - stay) / (size - 1))


def _label_free(params: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """The parameters and staying probabilities of each draw, in order of its own means."""
    stay = np.diagonal(transitions, axis1=1, axis2=2)
    order = np.argsort(params[..., 0], axis=1)[..., None]
    return np.take_along_axis(np.dstack([params, stay]), order, axis=1)


def calibration(num_series: int) -> pd.DataFrame:
    """Coverage of 90% intervals on 50 stages from the prior: cold, then after 2 warm stages."""
    rows = {}
    for name, (emission, size) in CALIBRATED.items():
        model, rng = RegimeHMM(emission, size), np.random.default_rng(0)
        torch.manual_seed(0)
        priors = emission.priors(torch.ones(1, 1)).values()
        covered: dict[str, list[np.ndarray]] = {"cold": [], "warm": []}
        for seed in range(num_series):
            params = np.column_stack([prior.sample((size,)).double() for prior in priors])
            transitions = rng.dirichlet(np.ones(size), size)
            data, _ = simulate(emission, params, transitions, 52, rng)
            fits = [model.fit(data[:50], seed=seed)]
            for stage in (51, 52):
                fits.append(model.fit(data[:stage], seed=stage * 1000 + seed, warm_start=fits[-1]))
            truth = _label_free(params[None], transitions[None])[0]
            for kind, fit in (("cold", fits[0]), ("warm", fits[-1])):
                draws = _label_free(fit.params.numpy(), fit.transitions.numpy())
                low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
                covered[kind].append((low <= truth) & (truth <= high))
        rows[name] = {
            f"{quantity}, {kind}": np.array(hits)[..., columns].mean()
            for kind, hits in covered.items()
            for quantity, columns in (("parameters", slice(-1)), ("staying", -1))
        }
    return pd.DataFrame(rows).T


def count(num_series: int) -> pd.DataFrame:
    """The share of series of 400 stages whose number of regimes is found."""
    rows = {}
    cases = [(name, "merge") for name in SEPARATED] + [("Exponential", "paper")]
    for name, rule in cases:
        emission, params = SEPARATED[name]
        model, rng = HDPHMM(emission, count_rule=rule), np.random.default_rng(1)
        shares = {}
        for size in (1, 2, 3):
            right = 0
            for seed in range(num_series // 20):
                data, _ = simulate(emission, np.array(params[:size]), persistent(size), 400, rng)
                right += model.fit(data, seed=seed).num_regimes == size
            shares[f"{size} regime(s)"] = right / (num_series // 20)
        rows[f"{name}, {rule}"] = shares
    return pd.DataFrame(rows).T


def delay(num_series: int) -> pd.DataFrame:
    """Observations of a far-off third regime, after 200 stages, until it leads the forecast."""
    rows = {}
    for name, (emission, params) in SEPARATED.items():
        model, rng, delays = HDPHMM(emission), np.random.default_rng(2), []
        far = np.array(params[3])
        for seed in range(num_series // 20):
            data, _ = simulate(emission, np.array(params[:2]), persistent(2), 200, rng)
            posterior, waited = model.fit(data, seed=seed), np.inf
            for seen in range(1, 11):
                data = np.append(data, emission.sample(far, 1, rng))
                posterior = model.fit(data, seed=seen, warm_start=posterior)
                is_far = posterior.params[..., 0] > np.sqrt(far[0] * params[1][0])
                if (posterior.weights * is_far).sum(dim=1).mean() > 0.5:
                    waited = seen
                    break
            delays.append(waited)
        rows[name] = {"median": np.median(delays), "longest": max(delays)}
    return pd.DataFrame(rows).T


def _streams(length: int, rng: np.random.Generator) -> dict[str, tuple[Emission, int, np.ndarray]]:
    """A family, a number of regimes and a series, for each kind of data."""
    time, noise = np.arange(length), rng.normal(size=length)
    name = rng.choice(list(SEPARATED))
    emission, params = SEPARATED[name]
    size, stay = rng.integers(2, 4), rng.choice([0.7, 0.9, 0.98])
    apart = simulate(emission, np.array(params[:size]), persistent(size, stay), length, rng)[0]
    close = simulate(Normal(), np.array([[0, 1], [1.5, 1.5]]), persistent(2), length, rng)[0]
    problem = get_problem(
        rng.choice(["exponential", "gaussian", "inventory-2", "revenue", "lot-size"])
    )
    benchmark = problem.source.draw(problem.emission, length, rng).data
    week = np.array([1.1, 1.0, 0.95, 1.0, 1.25, 0.7, 0.5])[time % 7]
    return {
        "Markov regimes, well apart": (emission, size, apart),
        "Markov regimes that overlap": (Normal(), 2, close),
        "Alternating blocks of 12": (Poisson(), 2, rng.poisson(20 + 25 * (time // 12 % 2))),
        "The benchmarks' streams": (problem.emission, problem.num_regimes, benchmark),
        "No regimes": (Normal(), size, noise),
        "A trend of 3 sds": (Normal(), size, 3 * time / length + noise),
        "A trend of 10 sds": (Normal(), size, 10 * time / length + noise),
        "A random walk": (Normal(), size, noise.cumsum()),
        "A season of 24, +-3 sds": (Normal(), size, 3 * np.sin(time * np.pi / 12) + noise),
        "A weekly pattern in counts": (NegativeBinomial(), size, rng.poisson(100 * week)),
    }


def suitability(num_series: int) -> pd.DataFrame:
    """The share of fits that are told to use RegimeRegression, by the length of the series."""
    rng, rows = np.random.default_rng(3), []
    for length in (100, 400):
        for seed in range(num_series // 5):
            for kind, (emission, size, data) in _streams(length, rng).items():
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", RegimeWarning)
                    RegimeHMM(emission, size).fit(data, seed=seed)
                rows.append(
                    (kind, length, any("RegimeRegression" in str(w.message) for w in caught))
                )
    table = pd.DataFrame(rows, columns=["data", "stages", "warned"])
    return table.pivot_table("warned", "data", "stages", sort=False)


def strays(num_series: int) -> pd.DataFrame:
    """The share of series of 200 values with a stray: as drawn, and with one value multiplied."""
    rng, size = np.random.default_rng(4), 200
    kinds = {
        "Poisson, 20 or 45": lambda: rng.poisson(20 + 25 * (np.arange(size) // 12 % 2)),
        "Normal(100, 15)": lambda: rng.normal(100, 15, size),
        "Exponential": lambda: rng.exponential(size=size),
        "Log-normal, log sd 1.5": lambda: rng.lognormal(0, 1.5, size),
        "Student t, 3 degrees": lambda: rng.standard_t(3, size),
        "Cauchy": lambda: rng.standard_cauchy(size),
    }
    rows: dict[str, dict[str, float]] = {name: {} for name in kinds}
    for name, draw in kinds.items():
        for factor in (1, 10, 100, 10_000):
            typo = np.where(np.arange(size) == size // 2, factor, 1)
            found = [
                len(find_strays(read_series(draw() * typo))) > 0 for _ in range(10 * num_series)
            ]
            rows[name][f"x {factor}"] = np.mean(found)
    return pd.DataFrame(rows).T


def shift(num_series: int) -> pd.DataFrame:
    """After a shift to a third level, the share of forecasts that are 20% off a cold fit's."""
    rng, rows = np.random.default_rng(5), {}
    for emission in (Poisson(), Normal()):
        model, differs = RegimeHMM(emission, 2), []
        for seed in range(num_series // 20):
            before = simulate(Poisson(), np.array([[7], [15]]), persistent(2), 150, rng)[0]
            data, warm = np.append(before, rng.poisson(rng.uniform(25, 80), 15)), None
            for stop in range(150, 166):
                warm = model.fit(data[:stop], seed=seed * 1000 + stop, warm_start=warm)
                if stop > 150 and stop % 3 == 0:
                    fits = (
                        warm,
                        model.fit(data[:stop], seed=seed),
                        model.fit(data[:stop], seed=stop),
                    )
                    means = [(p.weights * p.params[..., 0]).sum(1).mean().item() for p in fits]
                    differs.append([abs(mean / means[1] - 1) > 0.2 for mean in means[::2]])
        rows[repr(emission)] = dict(
            zip(["warm", "another cold"], np.mean(differs, axis=0), strict=True)
        )
    return pd.DataFrame(rows).T


def _total_covered(emission: Emission, rows: np.ndarray) -> float:
    model, posterior, covered = RegimeHMM(emission, 2), None, []
    for stage in range(300, len(rows)):
        posterior = model.fit(rows[:stage], seed=stage, warm_start=posterior)
        low, high = np.quantile(posterior.sample(4000, stage).sum(axis=1), [0.05, 0.95])
        covered.append(low <= rows[stage].sum() <= high)
    return float(np.mean(covered))


def _returns_that_move_together(length: int) -> np.ndarray:
    """Four columns with correlations of 0.6, whose sd switches between 1 and 2."""
    rng = np.random.default_rng(6)
    path = simulate(Normal(sd=1), np.zeros((2, 1)), persistent(2, 0.95), length, rng)[1]
    return (1 + path[:, None]) * rng.multivariate_normal(np.zeros(4), 0.6 + 0.4 * np.eye(4), length)


def totals(num_series: int) -> pd.DataFrame:
    """Coverage of the 90% interval for the sum of the columns, from stage 300 on."""
    length = 300 + 2 * num_series
    data = {
        "generated": _returns_that_move_together(length),
        "stock factors": frenchdata.load()[["Mkt-RF", "SMB", "HML"]].to_numpy()[:length],
    }
    families = (Normal(), Normal(correlated=True))
    return pd.DataFrame(
        {name: {repr(f): _total_covered(f, rows) for f in families} for name, rows in data.items()}
    )


def main() -> None:
    parts = {
        part.__name__: part
        for part in (calibration, count, delay, suitability, strays, shift, totals)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--series", type=int, default=200, help="for calibration; the other parts scale with it"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.parts or parts:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RegimeWarning)
            table = parts[name](max(arguments.series, 20))
        print(f"\n{parts[name].__doc__}\n{table.round(3).to_string()}")
        print(f"{len(caught)} warning(s)", flush=True)


if __name__ == "__main__":
    main()
