"""What every surrogate is given and what it returns."""

from __future__ import annotations

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.differences import central_differences
from rareis_torch._utils.random import Random
from rareis_torch.blackbox.users_code import is_users_file
from rareis_torch.surrogates.features import FeatureMap, Features

# Squares of scaled losses must fit in float32.
LARGEST_SCALED_LOSS = 1e12
# In standard deviations: wide enough for float32 and for the steps of a tree.
_DIFFERENCE_STEP = 0.05


@dataclass(frozen=True)
class LossScaler:
    """Maps a loss to the scaled loss (loss - threshold) / tail_scale, which is what surrogates learn.

    Attributes:
        threshold: The loss at which the tail begins.
        tail_scale: About the distance beyond the threshold over which the probability halves.
        resolution: For a loss with an atom at the threshold, half the gap to its next value.
    """

    threshold: float
    tail_scale: float
    resolution: float = 0.0

    def on_atoms_of(self, loss: Tensor) -> LossScaler:
        """The same, with a tail scale no finer than the gaps between the values of a discrete loss `(n,)`."""
        values, counts = loss[loss.isfinite()].unique(return_counts=True)
        if len(values) < 2:
            return self
        nearest = int((values - self.threshold).abs().argmin())
        if counts[max(nearest - 1, 0) : nearest + 2].max() < 2:
            return self
        resolution = float(values.diff()[min(nearest, len(values) - 2)]) / 2
        return LossScaler(self.threshold, max(self.tail_scale, resolution), resolution)

    def transform(self, loss: Tensor) -> Tensor:
        return ((loss - self.threshold) / self.tail_scale).clamp(-LARGEST_SCALED_LOSS, LARGEST_SCALED_LOSS)

    def inverse(self, scaled_loss: Tensor) -> Tensor:
        return self.threshold + self.tail_scale * scaled_loss.double()


@dataclass(frozen=True)
class ModelOutputs:
    """The calls' several outputs.

    Attributes:
        values: `(n, k)`, float64.
        scaled_loss_of: The known map from outputs `(m, k)` to scaled losses `(m,)`.
        add_up: Whether the loss is their sum.
    """

    values: Tensor
    scaled_loss_of: Callable[[Tensor], Tensor]
    add_up: bool

    @property
    def is_differentiable(self) -> bool:
        """A user's rule may leave torch on the way."""
        try:
            with torch.enable_grad():
                return self.scaled_loss_of(self.values[:2].clone().requires_grad_()).requires_grad
        except RuntimeError:
            return False


@dataclass(frozen=True)
class TrainingSet:
    """The `n` model calls that a surrogate learns from. All tensors are on the run's device.

    Attributes:
        features: The points. `features.z` holds their standard normal coordinates `(n, dim)`, float32.
        scaled_loss: The target `(n,)`, float64: the loss, shifted and scaled so that the tail begins at
            about 0 and a loss about 1 higher is passed half as often.
        relevance: A weight `(n,)` from 1 down to nearly 0 for points too far out to carry any probability.
        size_matters: Whether the measure depends on how far a loss lies in the tail.
        is_final: Whether the final sample follows this fit, so that it deserves the most work.
        effort: The user's factor on the work of a fit.
        outputs: For a model with several outputs, their `values` `(n, k)` and the map `scaled_loss_of`.
    """

    features: Features
    scaled_loss: Tensor
    relevance: Tensor
    size_matters: bool
    is_final: bool = False
    effort: float = 1.0
    outputs: ModelOutputs | None = None

    def __len__(self) -> int:
        return len(self.scaled_loss)

    @property
    def height(self) -> Tensor:
        """The name of `scaled_loss` in release 0.2."""
        return self.scaled_loss

    @cached_property
    def bandwidth(self) -> float:
        """The distance from the threshold within which a fifth of the scaled losses lie, or at least 1."""
        return max(float(self.scaled_loss.abs().quantile(0.2)), 1.0)

    def closeness(self, scaled_loss: Tensor) -> Tensor:
        """How much each of the scaled losses `(n,)` matters to the answer, in (0, 1]."""
        distance = scaled_loss.where(scaled_loss < 0, scaled_loss / 4) if self.size_matters else scaled_loss
        return 1 / (1 + (distance / self.bandwidth) ** 2)

    def folds(self, n_folds: int) -> Tensor:
        """Boolean masks `(n_folds, n)` of the points that each fold of a cross-validation holds out.

        A point keeps its fold as the sample grows.
        """
        fold = torch.arange(len(self), device=self.scaled_loss.device).float() * 0.6180339887 % 1 * n_folds
        return fold.long() == torch.arange(n_folds, device=fold.device)[:, None]

    def most_useful(self, n: int, random: Random) -> Tensor:
        """The indices of at most `n` distinct points, drawn with a preference for those near the tail."""
        preference = self.relevance * self.closeness(self.scaled_loss) ** 0.25
        return random.distinct(preference.log(), min(n, len(self)))


def unwarp(warped: Tensor, width: float) -> Tensor:
    """The inverse of asinh(scaled loss / width), which stops at about `LARGEST_SCALED_LOSS` widths."""
    return warped.clamp(-28, 28).sinh() * width


@dataclass(frozen=True)
class Forecast:
    """A surrogate's prediction at `n` points.

    Attributes:
        mean: The predicted scaled losses `(n,)`.
        spread: Their standard deviations `(n,)`, as far as the surrogate knows them. Zeros will do, since the
            cross-validated error is added in any case.
    """

    mean: Tensor
    spread: Tensor

    @classmethod
    def of_members(cls, members: Tensor) -> Forecast:
        """From the predictions `(k, n)` of copies that each left out one fold."""
        mean = members.mean(0)
        return cls(mean, (members - mean).square_().sum(0).sqrt_())

    def unwarped(self, width: float) -> Forecast:
        """From a forecast of asinh(scaled loss / width)."""
        mean = unwarp(self.mean, width)
        return Forecast(mean, mean.detach().square().add_(width * width).sqrt_().mul_(self.spread))


class Surrogate(ABC):
    """A regression of the scaled loss on the inputs. Pass an instance of a subclass as `surrogate=`.

    Each run works on its own deep copy, and fits it once a round, so a fit may start from the last one. A
    surrogate that raises or predicts NaN is dropped with a warning, and the run goes on without it. Before
    the first model call, a copy is tried on made-up data, and any error there stops the run.

    Attributes:
        name: The name in warnings and diagnostics. It is the class's name unless the class sets another.
        cost: The rough time to predict one point, in microseconds on one core. A dearer surrogate gets a
            smaller pool of candidates. Give a formula and not a timing, so that a seed fixes the result.
        training_cost: The rough time of all its fits, in microseconds. A long training earns a larger pool.
        validated: Which points `(n,)` the last fit held out, if it held out only some. The surrogates are
            then compared on those points alone.
        is_differentiable: Whether autograd can follow `predict`'s mean back to `features.z`. Otherwise worst
            cases and sensitivities take its gradient by finite differences.
        is_sequential: Whether it shares its weights over time, so that it learns an event at one step for
            all.
    """

    name: str
    cost = 1.0
    training_cost = 0.0
    validated: Tensor | None = None
    is_differentiable = False
    is_sequential = False
    # Autograd also follows some surrogates whose gradients are of no use to the search for design points.
    _has_autograd = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        """Learn from all the calls so far.

        Args:
            data: The `n` calls.
            random: The run's random numbers. Use `random.normal(*shape)`, `random.uniform(*shape)` or
                `random.seed()`, so that the run's seed fixes the result.

        Returns:
            The cross-validated predictions `(n,)`: each point's scaled loss, as predicted by a fit that did
            not see that point. They decide the surrogate's weight in the ensemble.
        """

    @abstractmethod
    def predict(self, features: Features) -> Forecast:
        """Predict the scaled loss.

        Args:
            features: `m` points, up to some thousands at a time. `features.z` is `(m, dim)`.

        Returns:
            A `Forecast` of two tensors `(m,)`.
        """

    def checked_fit(self, data: TrainingSet, random: Random) -> Tensor:
        """`fit`, with finite results or a `SurrogateFailed`."""
        with self._blamed(), torch.enable_grad():
            return _checked("the result of fit", self.fit(data, random), data.scaled_loss)

    def checked_predict(self, features: Features) -> Forecast:
        """`predict`, with finite results or a `SurrogateFailed`."""
        with self._blamed():
            forecast, like = self.predict(features), features.z[:, 0]
            if not isinstance(forecast, Forecast):
                raise TypeError(f"predict must return a Forecast, not a {type(forecast).__name__}")
            spread = torch.as_tensor(forecast.spread, device=like.device).nan_to_num(LARGEST_SCALED_LOSS)
            return Forecast(
                _checked("Forecast.mean", forecast.mean, like), _checked("Forecast.spread", spread, like)
            )

    def checked_gradient(self, feature_map: FeatureMap, z: Tensor) -> tuple[Tensor, Tensor]:
        """The predicted mean `(n,)` and its gradient `(n, dim)`, or a `SurrogateFailed`."""
        if not (self.is_differentiable or self._has_autograd):

            def mean_at(points: Tensor) -> Tensor:
                return self.checked_predict(feature_map(points)).mean

            return mean_at(z), central_differences(mean_at, z, range(z.shape[1]), _DIFFERENCE_STEP)
        with self._blamed(), torch.enable_grad():
            z = z.detach().requires_grad_()
            mean = self.predict(feature_map(z)).mean
            # A constant, or a function of counts alone, does not depend on `z` as autograd sees it.
            gradient = (
                torch.autograd.grad(mean.sum(), z, materialize_grads=True)[0]
                if mean.requires_grad
                else torch.zeros_like(z)
            )
            return _checked("Forecast.mean", mean, z[:, 0]), gradient.nan_to_num(0.0, 0.0, 0.0)

    def gradient_cost(self, dim: int) -> float:
        """The rough time of one gradient, in microseconds."""
        passes = 3 if self.is_differentiable or self._has_autograd else 2 * dim + 1
        return passes * (self.cost + 0.01 * dim)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Whatever a surrogate does, the paid calls must survive it.
            own = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
            place = f" (line {own[-1].lineno} of {Path(own[-1].filename).name})" if own else ""
            raise SurrogateFailed(self, f"{error}{place}") from error


class SurrogateFailed(Exception):
    """A surrogate raised or predicted NaN. The run goes on without it, and this text is its warning."""

    def __init__(self, surrogate: Surrogate, reason: object) -> None:
        super().__init__(f"The {surrogate.name} surrogate was dropped: {reason}")
        self.surrogate, self.reason = surrogate, reason


def _is_users(file: str) -> bool:
    return is_users_file(file) and Path(__file__).parents[1] not in Path(file).parents


def _checked(name: str, values: Tensor, like: Tensor) -> Tensor:
    """Finite `values`, with the shape, type and device of `like`."""
    if (shape := getattr(values, "shape", None)) != like.shape:
        found = f"a {type(values).__name__}" if shape is None else tuple(shape)
        raise ValueError(
            f"{name} must be a tensor with a value for each of the {len(like)} points, not {found}"
        )
    values = torch.as_tensor(values, dtype=like.dtype, device=like.device).detach()
    if values.isnan().any():
        raise ValueError("it predicted NaN")
    return values.clamp(-LARGEST_SCALED_LOSS, LARGEST_SCALED_LOSS)
