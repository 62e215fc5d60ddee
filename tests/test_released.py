"""Every name that release 0.1.0 exported still imports from where it stood."""

import importlib

import pytest

RELEASED = {
    "": "HDPHMM Decision Emission Exponential Gamma JointGP LogRegimeAwareEI NegativeBinomial "
    "Normal Poisson RegimeAveragedModel RegimeAwareEI RegimeAwareKG RegimeHMM RegimeOptimizer "
    "RegimePosterior RegimeWarning SimulationError Trial backtest",
    ".acquisition": "LogRegimeAwareEI RegimeAwareEI RegimeAwareKG",
    ".benchmarks": "LabelledSource MarkovSource Problem RecordedSource Result get_problem run",
    ".models": "JointGP RegimeAveragedModel",
    ".online": "Backtest Decision Inputs Prediction RegimeOptimizer SimulationError Trial backtest",
    ".plotting": "plot_decisions plot_objective plot_parameters plot_regimes plot_simulations",
    ".regimes": "HDPHMM Emission Exponential Gamma NegativeBinomial Normal Poisson RegimeHMM "
    "RegimePosterior RegimeWarning Series read_series",
}


@pytest.mark.parametrize("package", RELEASED)
def test_released_names_are_still_exported(package):
    module = importlib.import_module(f"botorch_regime{package}")
    for name in RELEASED[package].split():
        assert name in module.__all__
        assert getattr(module, name).__name__ == name
