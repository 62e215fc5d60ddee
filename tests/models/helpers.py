"""Small GPs with hand-set hyperparameters, and what their stock posterior says of G."""

from collections.abc import Callable
from unittest import mock

import gpytorch
import numpy
import pytest
import torch
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
    fully_bayesian,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms import input as transforms
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels
from torch import Tensor

from botorch_regime.models import JointGP

# Two columns of x, then two of λ.
D, K = 2, 2
BOUNDS = torch.tensor([[0.0, -2.0, 1.0, 0.5], [4.0, 2.0, 9.0, 1.5]], dtype=torch.float64)
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
]


def uniform(*shape: int, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def points(*shape: int, seed: int = 1) -> Tensor:
    return BOUNDS[0] + (BOUNDS[1] - BOUNDS[0]) * uniform(*shape, D + K, seed=seed)


def response(X: Tensor) -> Tensor:
    a, b, mean, sd = X.unbind(-1)
    return (5 - (a - 0.4 * mean).square() + 2 * torch.sin(b) * sd).unsqueeze(-1)


def data(n: int = 18) -> tuple[Tensor, Tensor, Tensor]:
    X = points(n, seed=2)
    return X, response(X) + 0.2 * uniform(n, 1, seed=3), 0.02 + 0.2 * uniform(n, 1, seed=4)


def draws(count: int = 3, regimes: int = 2) -> tuple[Tensor, Tensor]:
    weights = (3 * uniform(count, regimes, seed=5)).softmax(-1)
    return weights, points(count, regimes, seed=6)[..., D:]


def perturb(model: Model, seed: int = 7) -> Model:
    """Move every hyperparameter off its default, so that a swapped column shows."""
    with torch.no_grad():
        for i, parameter in enumerate(model.parameters()):
            step = uniform(parameter.numel(), seed=seed + i).reshape(parameter.shape)
            parameter += 0.3 * step.to(parameter)
    return model


class HandWrittenGP(gpytorch.models.ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__(X, Y.squeeze(-1), gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=D + K))
        self.to(X)

    def forward(self, X: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(X[..., 0], self.kernel(X))


def _stock(**options: object) -> SingleTaskGP:
    options.setdefault("input_transform", transforms.Normalize(D + K))
    return SingleTaskGP(*data()[:2], **options)


def _matern(nu: float, *columns: int) -> kernels.Kernel:
    return kernels.MaternKernel(nu, active_dims=columns, ard_num_dims=len(columns))


def _chain(*parts: transforms.InputTransform) -> SingleTaskGP:
    chain = transforms.ChainedInputTransform(**{f"step{i}": p for i, p in enumerate(parts)})
    return _stock(input_transform=chain)


def _mixed() -> MixedSingleTaskGP:
    X, Y, _ = data()
    X[:, 0] = X[:, 0].round()
    return MixedSingleTaskGP(X, Y, [0], input_transform=transforms.Normalize(4, indices=[1, 2, 3]))


def _variational() -> SingleTaskVariationalGP:
    X, Y, _ = data()
    return SingleTaskVariationalGP(
        X, Y, inducing_points=8, input_transform=transforms.Normalize(4, bounds=BOUNDS)
    ).to(X)


FAST: dict[str, Callable[[], Model]] = {
    "joint": lambda: JointGP(*data(), param_dim=K),
    "joint, learned noise": lambda: JointGP(*data()[:2], param_dim=K, bounds=BOUNDS),
    "stock": _stock,
    "no transforms": lambda: _stock(
        input_transform=None, outcome_transform=None, covar_module=kernels.RBFKernel()
    ),
    "matern product": lambda: _stock(
        covar_module=kernels.ScaleKernel(_matern(2.5, 0, 1) * _matern(1.5, 3, 2))
    ),
    "rough product": lambda: _stock(
        covar_module=kernels.ScaleKernel(_matern(0.5, 2, 3)) * _matern(0.5, 0, 1)
    ),
    "other product": lambda: _stock(
        covar_module=kernels.ScaleKernel(kernels.RQKernel(active_dims=[1, 0], ard_num_dims=2))
        * kernels.PeriodicKernel(active_dims=[2])
        * kernels.LinearKernel(active_dims=[3])
    ),
    "additive": lambda: _stock(covar_module=_matern(2.5, 0, 1) + kernels.RBFKernel()),
    "linear mean": lambda: _stock(mean_module=gpytorch.means.LinearMean(D + K)),
    "warp": lambda: _stock(input_transform=transforms.Warp(4, [0, 2], bounds=BOUNDS)),
    "log and normalise": lambda: _chain(transforms.Log10([2]), transforms.Normalize(4)),
    "mixed": _mixed,
    "list of one": lambda: ModelListGP(_stock()),
}
GENERAL: dict[str, Callable[[], Model]] = {
    "joint matern": lambda: _stock(covar_module=kernels.MaternKernel(ard_num_dims=D + K)),
    "dropped column": lambda: _chain(
        transforms.Normalize(4), transforms.FilterFeatures(torch.tensor([0, 1, 2]))
    ),
    "variational": _variational,
    "hand-written": lambda: HandWrittenGP(*data()[:2]),
}
MODELS = FAST | GENERAL


def build(name: str = "joint") -> Model:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = MODELS[name]()
        if name == "variational":
            model.posterior(points(1))  # The first prediction overwrites its parameters.
        return perturb(model.train()).eval()


def dense_moments(
    model: Model, weights: Tensor, params: Tensor, x: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    """Mean and covariance of G at `m x d` decisions, then Z at `q x D` points."""
    flat, w = params.flatten(end_dim=-2), weights.flatten() / len(weights)
    rows = torch.cat([x.repeat_interleave(len(w), 0), flat.repeat(len(x), 1)], dim=-1)
    joint = model.posterior(torch.cat([rows, X])).distribution
    linear = torch.block_diag(*[w] * len(x), torch.eye(len(X)).to(X))
    return linear @ joint.mean.squeeze(0), linear @ joint.covariance_matrix.squeeze(0) @ linear.T


def dense_lookahead(
    model: Model, weights: Tensor, params: Tensor, x: Tensor, X: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """E[G] at `x`, and its `m x q` slopes in the whitened outcomes at `X`."""
    mean, covariance = dense_moments(model, weights, params, x, X)
    m = len(x)
    root = torch.linalg.cholesky(covariance[m:, m:] + noise * torch.eye(len(X)).to(X))
    return mean[:m], covariance[:m, m:] @ root.inverse().T


def dense_ei(
    model: Model, weights: Tensor, params: Tensor, X: Tensor, best_f: float, noise: float
) -> Tensor:
    """The paper's closed form at `b x 1 x D` points."""
    values = []
    for point in X:
        mean, slope = dense_lookahead(model, weights, params, point[:, :D], point, noise)
        sigma = slope[0, 0].abs()
        z = (mean[0] - best_f) / sigma
        density = torch.exp(-0.5 * z**2) / (2 * torch.pi) ** 0.5
        values.append(sigma * (z * torch.special.ndtr(z) + density))
    return torch.stack(values)


def value_and_gradient(function: Callable[[Tensor], Tensor], X: Tensor) -> tuple[Tensor, Tensor]:
    X = X.clone().requires_grad_()
    value = function(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def three_outputs(n: int = 18) -> tuple[Tensor, Tensor, Tensor]:
    """Data with a response to maximise, then a load and a service level in other units."""
    X, Y, noise = data(n)
    load = 100 * (X[:, :1] + 0.2 * X[:, 2:3])
    service = 1e-3 * (X[:, 1:2] - X[:, 3:]).sin()
    return X, torch.cat([Y, load, service], -1), noise * torch.tensor([1, 1e3, 1e-7]).double()


def _listed() -> list[Model]:
    X, Y, noise = three_outputs()
    return [JointGP(X, Y[:, [i]], noise[:, [i]], param_dim=K) for i in range(3)]


def _fantasy(model: Model, *shape: int) -> Model:
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    with torch.no_grad():
        return model.fantasize(points(*shape, seed=11), sampler)


def _normalised(kind: type[Model], *tensors: Tensor, **options: object) -> Model:
    return kind(*tensors, input_transform=transforms.Normalize(4, bounds=BOUNDS), **options)


def _ensemble() -> Model:
    taus = torch.tensor([0.1, 0.5, 2.0]).double()
    return _normalised(EnsembleMapSaasSingleTaskGP, *data()[:2], num_taus=3, taus=taus)


def _saas(columns: int = 3) -> Model:
    """A fully Bayesian GP with made-up samples, so that JAX, which draws them, is not needed."""
    with mock.patch.multiple(fully_bayesian, _HAS_JAX=True, jnp=numpy, create=True):
        model = _normalised(
            fully_bayesian.SaasFullyBayesianSingleTaskGP,
            *data()[:columns],
            outcome_transform=Standardize(1),
        )
    samples = {
        "lengthscale": 0.3 + uniform(3, 4),
        "outputscale": 1 + uniform(3),
        "mean": uniform(3),
    }
    model.load_mcmc_samples(samples | {"noise": 0.1 + uniform(3, 1)})
    return model.eval()


def _conditioned_saas() -> Model:
    model, (X, Y, _) = _saas(columns=2), data(2)
    model.posterior(X)
    return model.condition_on_observations(X + 0.1, Y)


def _tasks() -> Model:
    X, Y, _ = data()
    task = (torch.arange(len(X)) % 3).unsqueeze(-1).to(X)
    normalise = transforms.Normalize(5, indices=[0, 2, 3, 4])
    columns = torch.cat([X[:, :1], task, X[:, 1:]], -1)
    return MultiTaskGP(columns, Y + task, task_feature=1, input_transform=normalise)


def _sparse() -> Model:
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.RBFKernel(), uniform(5, 4), likelihood)
    return _stock(covar_module=kernel, likelihood=likelihood)


def _batched() -> Model:
    X, Y, noise = data(24)
    return JointGP(X.reshape(2, 12, 4), Y.reshape(2, 12, 1), noise.reshape(2, 12, 1), param_dim=K)


def _known_load() -> Model:
    return GenericDeterministicModel(lambda X: 100 * (X[..., :1] + 0.2 * X[..., 2:3]))


def _rational_outputs() -> Model:
    batch = {"batch_shape": torch.Size([3])}
    kernel = kernels.RQKernel(active_dims=[0, 1], **batch) * kernels.RBFKernel(**batch)
    mean = gpytorch.means.LinearMean(4, **batch)
    return _normalised(SingleTaskGP, *three_outputs()[:2], covar_module=kernel, mean_module=mean)


FAST_OUTPUTS: dict[str, Callable[[], Model]] = {
    "three outputs": lambda: perturb(JointGP(*three_outputs(), param_dim=K)),
    "three stock outputs": lambda: perturb(_normalised(SingleTaskGP, *three_outputs()[:2])),
    "three other kernels": lambda: perturb(_rational_outputs()),
    "list of three": lambda: perturb(ModelListGP(*_listed())),
}
CORRELATED: dict[str, Callable[[], Model]] = {
    "tasks": lambda: perturb(_tasks()),
    "kronecker": lambda: perturb(_normalised(KroneckerMultiTaskGP, *three_outputs(8)[:2])),
}
BATCHES: dict[str, Callable[[], Model]] = {
    "saas": _saas,
    "ensemble": lambda: perturb(_ensemble()),
    "batch": lambda: perturb(_batched()),
    "fantasy": lambda: _fantasy(build(), 2),
    "fantasies of a batch": lambda: _fantasy(build("stock"), 3, 1),
    "fantasy of three": lambda: _fantasy(FAST_OUTPUTS["three outputs"](), 1),
    "fantasy of a list": lambda: _fantasy(FAST_OUTPUTS["list of three"](), 1),
    "conditioned saas": _conditioned_saas,
    "ensemble in a list": lambda: ModelListGP(_saas(), *_listed()[1:]),
}
UNUSUAL = FAST_OUTPUTS | CORRELATED | BATCHES
UNUSUAL["sparse"] = _sparse
UNUSUAL["known load"] = lambda: ModelList(_listed()[0], _known_load(), _listed()[2])


def build_unusual(name: str) -> Model:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return UNUSUAL[name]().eval()


def joint_moments(
    model: Model, weights: Tensor, params: Tensor, x: Tensor, X: Tensor
) -> tuple[Tensor, Tensor]:
    """`dense_moments` for any outputs and batch: `... x p x m`, and `... x p x m x p x m`."""
    flat, w = params.flatten(end_dim=-2), weights.flatten() / len(weights)
    rows = torch.cat([x.repeat_interleave(len(w), 0), flat.repeat(len(x), 1)], dim=-1)
    # A Kronecker GP's own `posterior` hides its covariances.
    kind = GPyTorchModel if isinstance(model, KroneckerMultiTaskGP) else type(model)
    posterior = kind.posterior(model, torch.cat([rows, X]))
    mean, covariance = posterior.mean, by_point_and_output(posterior)
    linear = torch.block_diag(*[w] * len(x), torch.eye(len(X)).to(X))
    return linear @ mean, torch.einsum("pi,...iajb,rj->...parb", linear, covariance, linear)


def by_point_and_output(posterior) -> Tensor:
    """The `... x p x m x p x m` covariance of a Gaussian posterior."""
    p, m = posterior.mean.shape[-2:]
    covariance = posterior.distribution.covariance_matrix
    if getattr(posterior.distribution, "_interleaved", True):
        return covariance.unflatten(-1, (p, m)).unflatten(-3, (p, m))
    return covariance.unflatten(-1, (m, p)).unflatten(-3, (m, p)).transpose(-4, -3).mT
