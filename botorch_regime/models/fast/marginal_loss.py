"""The negative log posterior of the hyperparameters, with its slope and curvature."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.fast.form import LEAST_OF_PRIOR, KernelForm
from botorch_regime.models.fast.sensitivity import STEP, Probe, kernel_effects
from botorch_regime.models.fast.tempering import temper
from botorch_regime.models.linalg import solve_rows


class MarginalLoss:
    """The loss at one vector of a form.

    Attributes:
        value: The loss; infinite if the results' covariance has no factor.
    """

    def __init__(self, form: KernelForm, vector: np.ndarray) -> None:
        self.form, self.vector, evidence = form, vector, form.evidence
        self._fit = fit = form.unpack(evidence.values.new_tensor(vector))
        self._kernel = fit.hyperparameters.kernel()
        self._embedded = fit.hyperparameters.embed(evidence.points)
        self._pieces = self._kernel.pieces(self._embedded, self._embedded)
        self._floor = (form.terms @ fit.floor.coefficients).exp()
        self._observed = residuals, noise, log_slopes = self._observe(fit.tempering)
        self._noise = noise + self._floor + fit.floor.least

        covariance = self._pieces.total()
        covariance.diagonal().mul_(1 + LEAST_OF_PRIOR).add_(self._noise)
        self._root, failure = torch.linalg.cholesky_ex(covariance)
        self._alpha = torch.cholesky_solve(residuals.unsqueeze(-1), self._root)[:, 0]
        # Tempering is a change of variables, which would otherwise gain by shrinking everything.
        volume = ((self._root.diagonal() / form.scale).log() - log_slopes).sum()
        self._deviation = (vector - form.prior_mean) / form.prior_sd
        squares = float(self._alpha @ residuals) + self._deviation @ self._deviation
        value = 0.5 * squares + float(volume)
        self.value = math.inf if failure or math.isnan(value) else value

    def _observe(self, tempering: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The tempered residuals, their noise without the floor, and the logs of their slopes."""
        evidence = self.form.evidence
        relief, slope, doubt = temper(evidence.excess, *tempering)
        residuals = evidence.values.add(relief, alpha=evidence.sign) - self.form.shift
        return residuals, doubt.addcmul(evidence.noise.nan_to_num(0.0), slope * slope), slope.log()

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive definite stand-in for the Hessian.

        That is the average information of Gilmour, Thompson and Cullis (1995), plus the prior's.
        """
        form, fit, alpha = self.form, self._fit, self._alpha
        probe = Probe(alpha, torch.cholesky_inverse(self._root).mT.addr_(alpha, alpha, alpha=-1))
        moves = form.moves(fit.hyperparameters, self._embedded)
        of_kernel = kernel_effects(probe, self._kernel, self._pieces, self._embedded, *moves)

        steps = STEP * torch.eye(3, dtype=alpha.dtype, device=alpha.device)
        ahead = self._observe(form.tempering(fit.vector[-3:] + steps).unsqueeze(-1))
        residuals, noise, log_slopes = (
            (new - old) / STEP for new, old in zip(ahead, self._observed, strict=True)
        )
        of_noise = probe.diagonal(torch.cat([form.terms.mT * self._floor, noise]))
        effects = torch.cat([form.by_entry(of_kernel, fit.vector), of_noise])

        gradient, shifts = 0.5 * effects[:, -1], effects[:, :-1] * 0.5**0.5
        gradient[-3:] += residuals @ alpha - log_slopes.sum(-1)
        shifts[-3:] -= residuals
        whitened = solve_rows(self._root, shifts)
        return (
            gradient.cpu().numpy() + self._deviation / form.prior_sd,
            (whitened @ whitened.mT).cpu().numpy() + np.diag(form.prior_sd**-2),
        )
