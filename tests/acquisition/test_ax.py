"""The model and the acquisitions, as Ax builds them."""

import pytest
import torch
from ax.adapter.registry import Generators
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from botorch.exceptions.warnings import UserInputWarning

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP
from tests.models.helpers import uniform

# The forecast's mean rate is 3.2.
FORECAST = {"weights": torch.tensor([[0.8, 0.2]]), "params": torch.tensor([[[2.0], [8.0]]])}


def suggest(kind, count=1, scaling="linear", **options):
    """Ax's next trials for the least staff that covers the rate on average."""
    client = Client(random_seed=0)
    rate = RangeParameterConfig("rate", (1, 9), "float", scaling=scaling)
    client.configure_experiment([RangeParameterConfig("staff", (0, 10), "float"), rate])
    client.configure_optimization("-cost", outcome_constraints=["shortfall <= 0"])
    options |= {
        "botorch_acqf_class": kind,
        "botorch_acqf_options": FORECAST | {"num_base_samples": 32},
    }
    search = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs=options,
        generator_gen_kwargs={"model_gen_options": search},
    )
    nodes = [GenerationNode(name="regimes", generator_specs=[spec])]
    client.set_generation_strategy(GenerationStrategy(name="regimes", nodes=nodes))
    for staff, rate in (uniform(12, 2) * torch.tensor([10, 8]) + torch.tensor([0, 1])).tolist():
        trial = client.attach_trial({"staff": staff, "rate": rate})
        client.complete_trial(trial, {"cost": (25 * staff, 0.2), "shortfall": (rate - staff, 0.2)})
    torch.manual_seed(0)
    return list(client.get_next_trials(count).values())


@pytest.mark.parametrize("kind", [LogRegimeAwareEI, RegimeAwareKG])
def test_ax_searches_where_the_constraint_binds(kind):
    config = ModelConfig(botorch_model_class=JointGP, model_options={"param_dim": 1})
    surrogate = SurrogateSpec(model_configs=[config])
    first, second = suggest(kind, 2, surrogate_spec=surrogate, transforms=[StandardizeY])
    assert first["staff"] == pytest.approx(3.2, abs=0.5 if kind is LogRegimeAwareEI else 2)
    assert first != second


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # `warns` repeats Ax's own
def test_a_log_scaled_input_parameter_is_warned_of():
    with pytest.warns(UserInputWarning, match="log10"):
        suggest(LogRegimeAwareEI, scaling="log")
