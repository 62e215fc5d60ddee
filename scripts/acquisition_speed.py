"""Measure the acquisitions' speed and memory, as ratios within one run.

python scripts/acquisition_speed.py [--device cuda] [--clock cpu] [--only gradient]
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from torch import Tensor

from botorch_regime.acquisition import RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP

X_DIM, REGIMES, NOISE, BEST_F = 2, 4, 0.01, 0.0
ACQUISITIONS = {"EI": RegimeAwareEI, "KG": RegimeAwareKG}


class Bench:
    """Makes random problems on one device and times calls there."""

    def __init__(self, device: torch.device, clock: Callable[[], float]) -> None:
        self.device, self.clock = device, clock
        self.generator = torch.Generator().manual_seed(0)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64).to(self.device)

    def candidates(self, count: int) -> Tensor:
        return self.uniform(count, 1, X_DIM + 1)

    def data(self, size: int) -> tuple[Tensor, Tensor]:
        X = self.uniform(size, X_DIM + 1)
        Y = -(X[:, :-1] - X[:, -1:]).square().sum(-1, keepdim=True)
        return X, Y + 0.3 * (self.uniform(size, 1) - 0.5)

    def model(self, size: int) -> JointGP:
        return JointGP(*self.data(size), NOISE * (0.5 + self.uniform(size, 1)), param_dim=1).eval()

    def draws(self, count: int) -> tuple[Tensor, Tensor]:
        return self.uniform(count, REGIMES).softmax(-1), self.uniform(count, REGIMES, 1)

    def seconds(self, call: Callable[[], object]) -> float:
        start = self.clock()
        call()
        if self.device.type != "cpu":
            torch.get_device_module(self.device).synchronize()
        return self.clock() - start

    def medians(self, calls: list[Callable[[], object]], rounds: int) -> list[float]:
        """Time the calls in turn, so that all meet the same load, each after a warm-up call."""
        times: list[list[float]] = [[] for _ in calls]
        for _ in range(rounds):
            for call, record in zip(calls, times, strict=True):
                record += [self.seconds(call) for _ in range(4)][1:]
        return [statistics.median(record) for record in times]

    def peak_gigabytes(self) -> float:
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device) / 1e9
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def with_gradient(function: Callable[[Tensor], Tensor], X: Tensor) -> Callable[[], object]:
    X = X.clone().requires_grad_()
    return lambda: torch.autograd.grad(function(X).sum(), X)


def dense_ei(model: JointGP, weights: Tensor, params: Tensor, X: Tensor) -> Tensor:
    """EI from the stock joint posterior of each candidate and its x under every draw."""
    w, flat = weights.flatten() / len(weights), params.flatten(end_dim=-2)
    rows = torch.cat([X[..., :X_DIM].expand(-1, len(w), -1), flat.expand(len(X), -1, -1)], -1)
    joint = model.posterior(torch.cat([rows, X], dim=-2)).distribution
    column = joint.covariance_matrix[..., -1]
    sigma = (column[:, :-1] @ w).abs() / (column[:, -1] + NOISE).sqrt()
    z = (joint.mean[:, :-1] @ w - BEST_F) / sigma
    return sigma * (z * torch.special.ndtr(z) + (-0.5 * z**2).exp() / (2 * torch.pi) ** 0.5)


def report(what: str, value: float) -> None:
    print(f"{what:<62}{value:>9.2f}", flush=True)


def many_candidates(bench: Bench) -> None:
    model, draws = bench.model(2000), bench.draws(100)
    X = bench.candidates(100_000)
    for name, kind in ACQUISITIONS.items():
        acquisition = kind(model, *draws)
        with torch.no_grad():
            acquisition(X[:8])
            few, many = (bench.seconds(lambda a=acquisition, x=x: a(x)) for x in (X[:10_000], X))
        growth, peak = many / few / 10, bench.peak_gigabytes()
        report(f"{name}: time a candidate, 100,000 / 10,000", growth)
        report(f"{name}: peak GB so far, 100,000 candidates", peak)


def sizes(bench: Bench) -> None:
    model, draws = bench.model(800), bench.draws(100)
    rivals = [kind(model, *draws) for kind in ACQUISITIONS.values()]
    rivals.append(LogExpectedImprovement(model, BEST_F))
    for count in (32, 1_000, 10_000, 100_000):
        X = bench.candidates(count)
        # The stock acquisition has no chunks of its own, and would run out of memory.
        parts = [X] if bench.device.type != "cpu" else X.split(2_048)
        calls = [lambda f=f, X=X: f(X) for f in rivals[:-1]]
        calls.append(lambda parts=parts: [rivals[-1](part) for part in parts])
        with torch.no_grad():
            is_quick = count <= 1_000 or bench.device.type != "cpu"
            *ours, stock = bench.medians(calls, 5) if is_quick else map(bench.seconds, calls)
        for name, seconds in zip(ACQUISITIONS, ours, strict=True):
            report(f"{name}, {count:,} candidates: ours / LogExpectedImprovement", seconds / stock)
        report(f"EI, {count:,} candidates: microseconds each", 1e6 * ours[0] / count)


def gradient(bench: Bench) -> None:
    model, draws, X = bench.model(800), bench.draws(100), bench.candidates(32)
    ei = RegimeAwareEI(model, *draws, best_f=BEST_F, noise_variance=NOISE)
    with torch.no_grad():
        torch.testing.assert_close(ei(X[:4]), dense_ei(model, *draws, X[:4]))
    rivals = [ei, RegimeAwareEI(model, *draws), LogExpectedImprovement(model, BEST_F)]
    given, default, stock = bench.medians([with_gradient(f, X) for f in rivals], rounds=10)
    (dense,) = bench.medians([with_gradient(lambda X: dense_ei(model, *draws, X), X)], rounds=1)
    for name, ours in {"EI, noise given": given, "EI, noise inferred": default}.items():
        report(f"{name}: dense posterior / ours", dense / ours)
        report(f"{name}: ours / LogExpectedImprovement", ours / stock)
    plain = SingleTaskGP(*bench.data(800), input_transform=Normalize(X_DIM + 1)).eval()
    rivals = [RegimeAwareEI(plain, *draws), LogExpectedImprovement(plain, BEST_F)]
    ours, stock = bench.medians([with_gradient(f, X) for f in rivals], rounds=20)
    what = "EI on a stock SingleTaskGP: ours / LogExpectedImprovement"
    report(what, ours / stock)


def many_draws(bench: Bench) -> None:
    model, X = bench.model(800), bench.candidates(32)
    for name, kind in ACQUISITIONS.items():
        calls = [with_gradient(kind(model, *bench.draws(count)), X) for count in (100, 1000)]
        few, many = bench.medians(calls, rounds=15)
        report(f"{name}: 1,000 draws / 100 draws", many / few)


def main() -> None:
    # Memory comes first, because the dense posterior would set the process's peak.
    parts = {
        "candidates": many_candidates,
        "sizes": sizes,
        "draws": many_draws,
        "gradient": gradient,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this PyTorch has no CUDA device; use --device cpu")
    if options.device.type != "cpu" and options.clock == "cpu":
        parser.error("--clock cpu would miss the device's work; use --clock wall")
    bench = Bench(
        options.device, time.process_time if options.clock == "cpu" else time.perf_counter
    )
    print(f"{options.device}, {torch.get_num_threads()} threads, {options.clock} time, float64")
    print("Many candidates: 2,000 points, no gradient. Sizes: 800 points, no gradient.")
    print("The rest: 800 points, 32 candidates, value and gradient.")
    print("Draws have 4 regimes, and are 100 unless stated.\n")
    for name, part in parts.items():
        if name in options.only:
            part(bench)


if __name__ == "__main__":
    main()
