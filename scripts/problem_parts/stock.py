"""What a BoTorch user would write for the same problems, with as many simulations.

Each stage starts a GP over x alone, and simulates under the whole of our forecast. A service level
is an outcome constraint of qLogNEI. CVaR is BoTorch's risk measure on each simulation's
replications.
"""

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import CVaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

BUDGET, FIRST_EXTRA, INITIAL, BATCH, REPLICATIONS = 30, 40, 10, 5, 100


class Mixture:
    def __init__(self, posterior, rng):
        self.posterior, self.rng = posterior, rng

    def sample(self, size):
        return self.posterior.sample(size, seed=int(self.rng.integers(2**31)))


class StockLoop:
    def __init__(self, case, seed):
        self.case, self.rng, self.extra = case, np.random.default_rng(seed), FIRST_EXTRA
        self.region, self.encoding = case.space.region(), case.space.encoding
        torch.manual_seed(seed)

    def named(self, row):
        return self.encoding.named(self.encoding.decode(row))

    def simulate(self, rows, posterior):
        """Utilities, then any constraint's shortfall, each with the variance of its estimate."""
        objective, found = self.case.objective, []
        for row in rows:
            outputs = self.case.simulate(
                self.named(row), Mixture(posterior, self.rng), REPLICATIONS
            )
            values = objective.sign * np.broadcast_to(outputs[objective.output], REPLICATIONS)
            mean = values.mean()
            if objective.cvar:
                risk = CVaR(alpha=objective.cvar, n_w=REPLICATIONS)
                mean = risk(torch.tensor(values)[None, :, None]).item()
                edge = np.quantile(values, 1 - objective.cvar)
                values = np.maximum(edge - values, 0) / (1 - objective.cvar)
            pairs = [(mean, values.var() / REPLICATIONS)]
            for limit in objective.limits:
                own = np.asarray(outputs[limit.terms[0][0]], dtype=float)
                pairs.append(
                    (limit.direction * (limit.threshold - own.mean()), own.var() / REPLICATIONS)
                )
            found.append(pairs)
        return torch.tensor(np.array(found))

    def fit(self, X, results):
        means, variances = results.unbind(-1)
        normalize = Normalize(X.shape[-1], bounds=torch.tensor(self.region.bounds))
        noise = variances.maximum(1e-5 * means.var(0))
        model = SingleTaskGP(X, means, noise, input_transform=normalize)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def decide(self, posterior):
        budget, self.extra = BUDGET + self.extra, 0
        X = torch.tensor(self.region.design(INITIAL + (budget - BUDGET) // 2, self.rng))
        results = self.simulate(X.numpy(), posterior)
        choices = torch.tensor(np.unique(self.region.sample(512, self.rng), axis=0))
        limits = [lambda y, j=j: y[..., j] for j in range(1, results.shape[1])]
        while len(X) < budget:
            acquisition = qLogNoisyExpectedImprovement(
                self.fit(X, results),
                X,
                SobolQMCNormalSampler(torch.Size([32])),
                objective=GenericMCObjective(lambda y, X=None: y[..., 0]),
                constraints=limits or None,
            )
            batch = optimize_acqf_discrete(acquisition, BATCH, choices, unique=False)[0]
            X, results = (
                torch.cat([X, batch]),
                torch.cat([results, self.simulate(batch.numpy(), posterior)]),
            )
        choices = torch.cat([choices, X])
        model = self.fit(X, results)
        with torch.no_grad():
            means = model.posterior(choices.unsqueeze(-2)).mean[:, 0]
        utility = means[:, 0] - 1e9 * means[:, 1:].clamp_min(0).sum(-1)
        return self.named(choices[utility.argmax()].numpy())
