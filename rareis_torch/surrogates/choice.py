"""From what a user passes as `surrogate=` to fresh surrogates."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeGuard

import torch
from torch import nn

from rareis_torch._utils.random import Random
from rareis_torch.blackbox import BlackBox
from rareis_torch.surrogates.base import Surrogate, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.features import FeatureMap
from rareis_torch.surrogates.gaussian_process import GaussianProcess
from rareis_torch.surrogates.outputs import LinearOutputs, PolynomialOutputs
from rareis_torch.surrogates.polynomial import Polynomial
from rareis_torch.surrogates.proxy import Proxy, ProxyValues
from rareis_torch.surrogates.scenario_features import ScenarioFeatureMap
from rareis_torch.surrogates.scikit import (
    LinearSupportVectors,
    NearestNeighbours,
    PolynomialSupportVectors,
    Regressor,
    SupportVectors,
)


class NeuralSurrogate:
    """A neural surrogate with your own settings for its Lightning `Trainer`.

    Args:
        module: An `nn.Module` or `LightningModule` from `(n, d)` to `(n,)` or `(n, 1)`. The default is the
            built-in ensemble of small networks.
        **trainer_settings: Arguments of `lightning.Trainer`, such as `callbacks`, `logger` or `accelerator`.
    """

    def __init__(self, module: nn.Module | None = None, **trainer_settings: Any) -> None:
        if module is not None and not _is_trainable(module):
            raise TypeError(
                f"module must be an nn.Module with parameters to train, not {module!r}. "
                "To use a frozen network as it is, pass rt.BlackBox(network, inputs) as the surrogate."
            )
        if trainer_settings:
            from lightning import Trainer

            if unknown := set(trainer_settings) - set(inspect.signature(Trainer).parameters):
                raise TypeError(f"Lightning's Trainer has no argument {min(unknown)!r}.")
        self.module, self.trainer_settings = module, trainer_settings

    def __repr__(self) -> str:
        return f"NeuralSurrogate({'' if self.module is None else type(self.module).__name__})"

    def build(self) -> Surrogate:
        # Importing Lightning takes seconds, and most runs never need it.
        from rareis_torch.surrogates.neural import Neural
        from rareis_torch.surrogates.user_network import UserNetwork

        if self.module is None:
            return Neural(self.trainer_settings)
        return UserNetwork(self.module, self.trainer_settings)


def _imported(module: str, name: str) -> Callable[[], Surrogate]:
    # Importing Lightning takes seconds, and most runs never need it.
    return lambda: getattr(import_module(f"rareis_torch.surrogates.{module}"), name)()


BUILT_IN: dict[str, Callable[[], Surrogate]] = {
    "linear": lambda: Polynomial(degree=1),
    "polynomial": Polynomial,
    "svm": SupportVectors,
    "linear_svm": LinearSupportVectors,
    "polynomial_svm": PolynomialSupportVectors,
    "knn": NearestNeighbours,
    "gaussian_process": GaussianProcess,
    "neural": lambda: NeuralSurrogate().build(),
    "sequence": _imported("sequence", "Sequence"),
    "ridge_functions": _imported("portfolio_networks", "RidgeFunctions"),
    "deep_sets": _imported("portfolio_networks", "DeepSets"),
}
# These join the default ensemble where the model has several outputs.
_FOR_OUTPUTS: dict[str, Callable[[], Surrogate]] = {
    "linear_outputs": LinearOutputs,
    "polynomial_outputs": PolynomialOutputs,
    "history": _imported("output_networks", "History"),
    "index_models": _imported("output_networks", "IndexModels"),
}


def checked_choices(surrogate: Any) -> tuple[Any, ...]:
    """The entries of `surrogate`. None gives no choice, which leaves it to the estimator."""
    if surrogate is None:
        return ()
    is_list = isinstance(surrogate, (list, tuple)) and not ProxyValues.are_given(surrogate)
    choices = tuple(
        ProxyValues(own) if ProxyValues.are_given(own) else own
        for own in (surrogate if is_list else [surrogate])
    )
    offer = (
        f"one of {', '.join(map(repr, BUILT_IN))}, a scikit-learn regressor, a torch module, a cheap "
        "approximate model, its values for a scenario set, a Surrogate, or a list of these"
    )
    if not choices:
        raise ValueError(f"The list of surrogates is empty; give {offer}.")
    for choice in choices:
        if isinstance(choice, str):
            if choice not in BUILT_IN:
                raise ValueError(f"There is no surrogate {choice!r}; give {offer}.")
        elif isinstance(choice, type):
            raise TypeError(f"surrogate must be an object, not a class: write {choice.__name__}(...).")
        elif not (
            isinstance(choice, (NeuralSurrogate, ProxyValues)) or _is_regressor(choice) or callable(choice)
        ):
            raise TypeError(f"surrogate must be {offer}, not {choice!r}.")
    return tuple(NeuralSurrogate(choice) if _is_trainable(choice) else choice for choice in choices)


def check_choices(choices: tuple[Any, ...], feature_map: FeatureMap) -> None:
    """Refuse, before any model call, a user's surrogate that does not work on these inputs."""
    scenarios = feature_map.scenarios if isinstance(feature_map, ScenarioFeatureMap) else None
    d, n_columns = len(feature_map.inputs), len(scenarios or feature_map.inputs)
    for choice in choices:
        if isinstance(choice, ProxyValues) and scenarios is None:
            raise TypeError(
                "A proxy's values, or a file of them, serve only for an rt.Scenarios. For rt.Inputs, give "
                "the proxy as a function."
            )
        if isinstance(choice, Surrogate):
            _try_out(choice, feature_map)
        if isinstance(choice, BlackBox) and len(choice.inputs) != n_columns:
            raise ValueError(f"The proxy has {len(choice.inputs)} inputs, but the model has {n_columns}.")
        if isinstance(choice, NeuralSurrogate) and choice.module is not None:
            if any(map(nn.parameter.is_lazy, choice.module.parameters())):
                raise ValueError(
                    f"The surrogate {type(choice.module).__name__} has lazy layers without weights. "
                    f"Call it once on a tensor (n, {d}) first."
                )
            module = copy.deepcopy(choice.module).eval()
            need = f"The surrogate {type(module).__name__} must map (n, {d}) to (n,) or (n, 1)"
            try:
                with torch.no_grad(), torch.random.fork_rng(devices=[]):
                    shape = tuple(module(next(module.parameters()).new_zeros(3, d)).shape)
            except (RuntimeError, NotImplementedError, IndexError) as error:
                raise ValueError(f"{need}, but raised: {error}") from error
            if shape not in ((3,), (3, 1)):
                raise ValueError(f"{need}, but returned {shape} for 3 rows.")


def _try_out(surrogate: Surrogate, feature_map: FeatureMap) -> None:
    random = Random(feature_map.continuous.device, 0)
    z = random.normal(96, feature_map.inputs.dim)
    loss = z[:64].double().sum(1)
    try:
        trial = copy.deepcopy(surrogate)
        trial.checked_fit(TrainingSet(feature_map(z[:64]), loss, torch.ones_like(loss), True), random)
        trial.checked_predict(feature_map(z[64:]))
    except SurrogateFailed as failure:
        raise ValueError(
            f"The surrogate {surrogate.name} fails on made-up data: {failure.reason}"
        ) from failure
    except (TypeError, RuntimeError) as error:
        raise TypeError(f"The surrogate {surrogate.name} must allow copy.deepcopy: {error}") from error


def described(choices: tuple[Any, ...]) -> str:
    """The choices in one line that is the same in every run."""
    names = [
        repr(choice)
        if isinstance(choice, (str, NeuralSurrogate, ProxyValues))
        else getattr(choice, "__name__", type(choice).__name__)
        for choice in choices
    ]
    return names[0] if len(names) == 1 else f"[{', '.join(names)}]"


def build(choice: Any) -> Surrogate:
    if isinstance(choice, str):
        return (BUILT_IN | _FOR_OUTPUTS)[choice]()
    if isinstance(choice, Surrogate):
        return copy.deepcopy(choice)
    if isinstance(choice, NeuralSurrogate):
        return choice.build()
    return Regressor(choice) if _is_regressor(choice) else Proxy(choice)


def is_proxy(choice: Any) -> bool:
    """Whether a checked choice is the user's own approximate model, and nothing that is trained."""
    return not (isinstance(choice, (str, Surrogate, NeuralSurrogate)) or _is_regressor(choice))


def _is_regressor(choice: Any) -> bool:
    return hasattr(choice, "fit") and hasattr(choice, "predict")


def _is_trainable(choice: Any) -> TypeGuard[nn.Module]:
    if not isinstance(choice, nn.Module) or isinstance(choice, (BlackBox, Surrogate)):
        return False
    return any(parameter.requires_grad for parameter in choice.parameters())
