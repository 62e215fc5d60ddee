"""Small GPs with hand-set hyperparameters, and what their stock posterior says of G."""

from collections.abc import Callable

import gpytorch
import pytest
import torch
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms import input as transforms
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
