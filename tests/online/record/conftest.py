import copy

import pytest

from tests.online.helpers import make


@pytest.fixture(scope="session")
def _decided():
    optimizer = make(budget=2, num_initial=3, num_samples=10, num_replications=5)
    optimizer.decide()
    optimizer.ask(6)
    return optimizer


@pytest.fixture
def small(_decided):
    """A run with a decision, 8 results and 6 pending trials."""
    return copy.deepcopy(_decided)


@pytest.fixture
def path(small, tmp_path):
    small.save(tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def job(small, path):
    """The same run, saving itself to `path`."""
    return type(small).load(path, small.simulator, autosave=True)
