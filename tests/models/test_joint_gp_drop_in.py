"""Whatever BoTorch does with a SingleTaskGP, it does with a JointGP, and gets the same."""

import copy

import gpytorch
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_regime.acquisition import RegimeAwareEI
from botorch_regime.models import JointGP, RegimeAveragedModel
from tests.models.helpers import (
    BOUNDS,
    D,
    K,
    build,
    data,
    draws,
    perturb,
    points,
    response,
    three_outputs,
    uniform,
)

X, OTHERS = points(3, 1), points(4, seed=9)
OPTIMA = OTHERS[:2], response(OTHERS[:2]) + 3


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def twins(*tensors):
    """A JointGP, and a SingleTaskGP with the same parts."""
    ours = perturb(JointGP(*tensors, bounds=BOUNDS))
    kernel, normalise = copy.deepcopy(ours.covar_module), Normalize(4, bounds=BOUNDS)
    theirs = SingleTaskGP(*tensors, covar_module=kernel, input_transform=normalise)
    theirs.load_state_dict(ours.state_dict())
    return ours.eval(), theirs.eval()


def moments(model, at=OTHERS):
    posterior = model.posterior(at)
    return posterior.mean, posterior.variance


USES = {
    "LogEI": lambda m: stock.LogExpectedImprovement(m, 3.0)(X),
    "qLogNEI": lambda m: stock.qLogNoisyExpectedImprovement(m, OTHERS, sampler())(X),
    "qUCB": lambda m: stock.qUpperConfidenceBound(m, 2.0, sampler(), X_pending=OTHERS)(X),
    "qKG": lambda m: stock.qKnowledgeGradient(m, 2, sampler(2))(points(2, 3)),
    "multi-step": lambda m: stock.qMultiStepLookahead(m, [1, 1], samplers=[sampler(2)] * 2)(
        points(1, 7)
    ),
    "NIPV": lambda m: stock.qNegIntegratedPosteriorVariance(m, OTHERS)(X),
    "MES": lambda m: stock.qMaxValueEntropy(m, OTHERS, 2, 2, 4, X_pending=OTHERS[:1])(X),
    "GIBBON": lambda m: qLowerBoundMaxValueEntropy(m, OTHERS, 2)(X),
    "JES": lambda m: qJointEntropySearch(m, *OPTIMA)(X),
    "PES": lambda m: qPredictiveEntropySearch(m, OPTIMA[0], max_ep_iterations=5)(X),
    "Thompson": lambda m: PathwiseThompsonSampling(m)(X),
    "paths": lambda m: draw_matheron_paths(m, torch.Size([2]))(OTHERS),
    "leave one out": lambda m: loo_cv(m).posterior.mean,
    "no fantasy": lambda m: moments(m.fantasize(OTHERS[:0], sampler())),
    "list fantasy": lambda m: moments(ModelListGP(m, m).fantasize(X[0], sampler())),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("columns", [2, 3], ids=["learned noise", "known noise"])
def test_stock_uses_give_what_they_give_on_a_single_task_gp(use, columns):
    results = []
    for model in reversed(twins(*data()[:columns])):
        torch.manual_seed(0)
        model.posterior(OTHERS)
        results.append(USES[use](model))
    assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("columns", [2, 3], ids=["learned noise", "known noise"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_outputs_and_batches_are_as_stock(columns, batch):
    tensors = [t.reshape(*batch, -1, t.shape[-1]) for t in three_outputs()[:columns]]
    ours, theirs = twins(*tensors)
    assert_close(moments(ours), moments(theirs))
    new = OTHERS[:2].expand(*batch, -1, -1)
    assert_close(*(moments(model.fantasize(new, sampler())) for model in (ours, theirs)))
    noise = tensors[1].var(-2, keepdim=True).expand(*batch, 2, 3)
    noisy = ours.posterior(new, observation_noise=noise).variance
    assert_close(noisy, ours.posterior(new).variance + noise)
    conditioned = ours.condition_on_observations(new, tensors[1][..., :2, :], noise=noise)
    one = ours.condition_on_observations(
        new[..., :1, :], tensors[1][..., :1, :], noise=noise[..., :1, :]
    )
    at = new[..., :1, :]
    assert_close(1 / moments(one, at)[1], 1 / moments(ours, at)[1] + 1 / noise[..., :1, :])
    assert (moments(conditioned)[1] < moments(one)[1]).all()


@pytest.mark.parametrize("columns", [2, 3], ids=["learned noise", "known noise"])
@pytest.mark.parametrize("chosen", [[1], [2, 0]])
def test_a_subset_of_outputs_predicts_and_trains(columns, chosen):
    model = twins(*three_outputs()[:columns])[0]
    expected = [part[:, chosen] for part in moments(model)]
    subset = model.subset_output(chosen)
    assert_close(moments(subset), expected)
    assert_close(moments(subset.train()), expected)
    averages = (RegimeAveragedModel(m, *draws()).posterior(OTHERS[:, :D]) for m in (subset, model))
    assert_close(next(averages).mean, next(averages).mean[:, chosen])


def test_hypervolume_and_noisy_ei_are_as_stock():
    def hypervolume(model):
        return qLogNoisyExpectedHypervolumeImprovement(model, [-9, 0, -1], OTHERS, sampler())(X)

    assert_close(*map(hypervolume, twins(*three_outputs())))
    values = []
    for model in twins(*data()):
        torch.manual_seed(0)
        values.append(stock.analytic.LogNoisyExpectedImprovement(model, data()[0], 4)(X))
    assert_close(*values)


def test_cross_validation_fits_every_fold():
    torch.manual_seed(0)
    inputs = uniform(12, 2)
    Y = 100 * (inputs[:, :1] - inputs[:, 1:])
    folds = gen_loo_cv_folds(50 * inputs, Y, torch.full_like(Y, 0.01))
    options = {"optimizer_kwargs": {"options": {"maxiter": 20}}}
    result = batch_cross_validation(JointGP, ExactMarginalLogLikelihood, folds, options)
    assert_close(result.posterior.mean, result.observed_Y, atol=5, rtol=0)


@pytest.mark.parametrize(
    "parts",
    [
        {"outcome_transform": None},
        {"outcome_transform": Log()},
        {"input_transform": Warp(4, [0], bounds=BOUNDS)},
        {"mean_module": gpytorch.means.LinearMean(4)},
        {"likelihood": gpytorch.likelihoods.GaussianLikelihood()},
    ],
)
def test_stock_parts_can_be_swapped_in(parts):
    inputs, Y = data()[0], data()[1].abs()
    options = {"input_transform": Normalize(4, bounds=BOUNDS)} | parts
    options["covar_module"] = gpytorch.kernels.MaternKernel()
    results = []
    for kind in (JointGP, SingleTaskGP):
        model = kind(inputs, Y, **copy.deepcopy(options))
        model.posterior(OTHERS)
        results.append(moments(model.condition_on_observations(X[0], Y[:1])))
    assert_close(*results)


def test_a_model_that_learned_its_noise_takes_known_noise():
    model, noise = build("joint, learned noise"), torch.tensor([[7.0]]).double()
    conditioned = model.condition_on_observations(X[0], response(X[0]), noise=noise)
    expected = 1 / moments(model, X[0])[1] + 1 / noise
    for other in (conditioned, conditioned.train(), model.fantasize(X[0], sampler(1), noise)):
        assert_close(1 / moments(other, X[0])[1].reshape(1, 1), expected)


@pytest.mark.parametrize("has_caches", [False, True])
def test_conditioning_is_exact_under_iterative_solvers(has_caches):
    model, new = build(), data(2)
    expected = moments(build().condition_on_observations(*new))
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(4):
        if has_caches:
            model.posterior(OTHERS)
        conditioned = model.condition_on_observations(*new)
    assert_close(moments(conditioned), expected)


WRAPPERS = {
    "average": lambda model: RegimeAveragedModel(model, *draws()),
    "acquisition": lambda model: RegimeAwareEI(model, *draws()),
    "list": lambda model: RegimeAwareEI(ModelListGP(model), *draws()),
    "stock acquisition": stock.PosteriorMean,
    "likelihood": lambda model: ExactMarginalLogLikelihood(model.likelihood, model),
}


@pytest.mark.parametrize(
    ("kind", "wrapper"),
    [(JointGP, name) for name in WRAPPERS] + [(SingleTaskGP, name) for name in list(WRAPPERS)[:3]],
)
def test_loading_a_state_from_within_another_module_keeps_the_raw_data(kind, wrapper):
    def make(count):
        given = [part[:count] for part in data()]
        box = torch.stack(given[0].aminmax(dim=0))
        return kind(*given, input_transform=Normalize(D + K, bounds=box)).eval()

    source, target, rest = perturb(make(8)), make(18), [part[8:] for part in data()]
    source.posterior(OTHERS)
    if kind is SingleTaskGP:
        rest[2] = rest[2] / source.outcome_transform.stdvs**2
    source = source.condition_on_observations(*rest[:2], noise=rest[2])
    WRAPPERS[wrapper](target).load_state_dict(WRAPPERS[wrapper](source).state_dict())
    assert_close(moments(target), moments(source))


def test_everything_runs_in_inference_mode():
    def run():
        model = JointGP(*data(), param_dim=K).condition_on_observations(*data(2))
        model.load_state_dict(model.state_dict())
        return moments(model.fantasize(X[0], sampler()))

    expected = run()
    with torch.inference_mode():
        assert_close(run(), expected)
