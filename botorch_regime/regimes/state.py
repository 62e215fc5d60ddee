"""Any regime model as plain data, for checkpoints that hold no pickle.

A state is any nesting of dicts, lists, JSON scalars and NumPy arrays. A name in a state is never
imported: loading builds the classes listed here, and subclasses of `RegimeModel` that the running
program has itself defined.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from botorch_regime.regimes.baselines import RecentWindow, SameSlot
from botorch_regime.regimes.ensemble import Ensemble
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.saving import family_from_state, look_up
from botorch_regime.regimes.hmm.hdp import HDPHMM
from botorch_regime.regimes.hmm.regime_hmm import RegimeHMM
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.pooled import Pooled
from botorch_regime.regimes.pretrained import Pretrained
from botorch_regime.regimes.regression import RegimeRegression

_MODELS: dict[str, type[RegimeModel]] = {
    kind.__name__: kind
    for kind in (RegimeHMM, HDPHMM, RegimeRegression, RecentWindow, SameSlot, Pooled, Pretrained)
}


def model_to_state(model: object) -> dict[str, Any]:
    """The settings of any regime model. Of what cannot be rebuilt, only the names are kept."""
    own = type(model)
    if isinstance(model, Ensemble) and own is Ensemble:
        return {"kind": "Ensemble", "models": list(map(model_to_state, model.models))}
    kind = next((parent.__name__ for parent in own.__mro__ if parent in _MODELS.values()), None)
    state = {**(model.to_state() if isinstance(model, RegimeModel) else {}), "kind": kind}
    if own not in _MODELS.values():
        attributes = getattr(model, "__dict__", {})
        plain = {name: value for name, value in attributes.items() if _is_plain(value)}
        state["own_class"] = {
            "module": own.__module__,
            "name": own.__qualname__,
            "attributes": copy.deepcopy(plain),
            "unsaved": [name for name in attributes if name not in plain],
        }
    return state


def model_from_state(
    state: dict[str, Any], emission: Emission | None = None, model: Any = None
) -> Any:
    """Undo `model_to_state`.

    Args:
        state: The saved model.
        emission: The family, which is needed if it or one of its priors was the user's own.
        model: The user's own model, which is needed if it cannot be rebuilt, and is returned.
    """
    if model is not None:
        _check_same(state, model)
        return model
    if state["kind"] == "Ensemble":
        return Ensemble(*(model_from_state(each, emission) for each in state["models"]))
    if "own_class" in state:
        return _rebuild_own(state, emission)
    return look_up(_MODELS, state["kind"]).from_state(state, emission)


def _check_same(state: dict[str, Any], model: Any) -> None:
    given = model_to_state(model)
    saved_name, given_name = (
        each["own_class"]["name"].rpartition(".")[2] if "own_class" in each else each["kind"]
        for each in (state, given)
    )
    # Format 1 saved a subclass under the name of its parent.
    is_heir = "own_class" not in state and state["kind"] == given["kind"]
    if saved_name != given_name and not is_heir:
        raise ValueError(
            f"The run was saved with a {saved_name}, but model is a {given_name}. Pass the same "
            "model."
        )
    if len(state.get("models", ())) != len(given.get("models", ())):
        raise ValueError("The run was saved with an ensemble of other models. Pass the same model.")
    for j, member in enumerate(state.get("models", ())):
        _check_same(member, model.models[j])
    if "settings" in state and "family" in state:
        family_from_state(state, model.emission)
        for name, value in state["settings"].items():
            if not np.array_equal(value, given["settings"].get(name)):
                raise ValueError(
                    f"The run was saved with {name}={value!r}, but model has "
                    f"{given['settings'].get(name)!r}. Pass the same model."
                )


def _rebuild_own(state: dict[str, Any], emission: Emission | None) -> RegimeModel:
    saved = state["own_class"]
    remedy = "and loading runs no code from the file. Pass the same model again as model=."
    label = saved["module"], saved["name"]
    matches = [
        kind for kind in _subclasses(RegimeModel) if (kind.__module__, kind.__qualname__) == label
    ]
    if not matches:
        raise ValueError(f"The run was saved with a model of your own ({saved['name']}), {remedy}")
    own = matches[-1]  # a notebook may have defined it several times
    parent = RegimeModel if state["kind"] is None else look_up(_MODELS, state["kind"])
    if any("from_state" in vars(kind) for kind in own.__mro__ if kind not in parent.__mro__):
        return own.from_state(state, emission)
    # The subclass may have another constructor, so its attributes are put back one by one.
    attributes = {} if parent is RegimeModel else vars(parent.from_state(state, emission))
    lost = [name for name in saved["unsaved"] if name not in attributes]
    if lost:
        raise ValueError(
            f"The run was saved with a model of your own ({saved['name']}), whose attributes "
            f"{lost} are not plain data, {remedy}"
        )
    model = object.__new__(own)
    vars(model).update(attributes, **copy.deepcopy(saved["attributes"]))
    return model


def _subclasses(parent: Any) -> Iterator[type[RegimeModel]]:
    for child in parent.__subclasses__():
        yield child
        yield from _subclasses(child)


def _is_plain(value: object, depth: int = 0) -> bool:
    """Whether ``value`` comes back from a checkpoint as it is."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf"
    if type(value) is list:
        return depth < 8 and all(_is_plain(item, depth + 1) for item in value)
    if type(value) is dict:
        return all(type(key) is str for key in value) and _is_plain(list(value.values()), depth)
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)
