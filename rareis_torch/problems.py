"""Problems say what is wanted. Estimators say how."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from torch import Tensor

from rareis_torch._utils.validation import finite_number, positive_number
from rareis_torch.blackbox import BlackBox
from rareis_torch.events import Event
from rareis_torch.events.gaussian import mean_and_deviation
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.measures import Measure
from rareis_torch.walks.rules import Rule
from rareis_torch.walks.walk import Walk

_SIGNS = {"loss": 1.0, "profit": -1.0, "limit_state": -1.0}
# It tells a type checker whether `estimate` returns one estimate or a dict.
_Asked = TypeVar("_Asked", bound=Measure | Mapping[str, Measure], covariant=True)


class Risk(Generic[_Asked]):
    """A risk measure or an exceedance probability of a black-box model's loss.

    Args:
        model: The model and its inputs.
        measure: One measure, or a dict of measures that share the same model calls.
        output: What the model returns: a `"loss"`, a `"profit"`, or a `"limit_state"` that fails below 0. For
            the last two, the loss is minus the output. Measures always refer to the loss, so `Exceedance(0)`
            is then the probability of an output below 0.
    """

    def __init__(self, model: BlackBox, measure: _Asked, *, output: str = "loss") -> None:
        if not isinstance(model, BlackBox):
            raise TypeError(f"model must be an rt.BlackBox(fn, inputs), not {type(model).__name__}.")
        if output not in _SIGNS:
            raise ValueError(f"output must be one of {', '.join(map(repr, _SIGNS))}, not {output!r}.")
        self.measures = dict(measure) if isinstance(measure, Mapping) else {repr(measure): measure}
        if not self.measures:
            raise ValueError("The dict of measures is empty.")
        for given in self.measures.values():
            if not isinstance(given, Measure):
                raise TypeError(
                    "measure must be one such as rt.ExpectedShortfall(level=0.99), or a dict of them, "
                    f"not {given!r}."
                )
        self.model = model
        self.measure = measure
        self.output = output

    @property
    def sign(self) -> float:
        """The factor from the model's output to the loss."""
        return _SIGNS[self.output]

    def loss_of(self, outputs: Tensor) -> Tensor:
        """The losses `(n,)` for what the model returned, `(n, k)`."""
        return self.sign * self.model.returned.combined(outputs) + 0.0

    def __repr__(self) -> str:
        return f"Risk({self.model.inputs!r}, {self.measure}, output={self.output!r})"


class ModelFreeProblem:
    """A question that needs no model call. `names` are those of its coordinates."""

    names: tuple[str, ...]


class ConvexProblem(ModelFreeProblem):
    """A question about a convex event, or a union of them, under Gaussian inputs."""

    def __init__(self, event: Event, inputs: Inputs) -> None:
        if not isinstance(event, Event):
            raise TypeError(
                f"event must be an rt.Polyhedron, rt.Ball, rt.Ellipsoid or rt.Sublevel, or a union a | b, "
                f"not {type(event).__name__}. For a model, use rt.Risk(model, rt.Exceedance(threshold))."
            )
        if not isinstance(inputs, Inputs):
            if isinstance(inputs, Scenarios):
                raise TypeError(
                    "A convex event needs Gaussian inputs, not a scenario set. Wrap a test of the event as a "
                    "model, and use rt.Risk(model, rt.Exceedance(threshold))."
                )
            raise TypeError(f"inputs must be such as rt.Inputs.normal(d), not {type(inputs).__name__}.")
        for member in event.members:
            if member.n_inputs not in (None, len(inputs)):
                raise ValueError(
                    f"{member} has dimension {member.n_inputs}, but there are {len(inputs)} inputs."
                )
        mean_and_deviation(inputs)
        self.event, self.inputs, self.names = event, inputs, inputs.names

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.event})"


class Probability(ConvexProblem):
    """The probability that Gaussian inputs fall in a convex set, or in a union of such sets.

    Args:
        event: A `Polyhedron`, `Ball`, `Ellipsoid` or `Sublevel`, or a union `a | b` of them.
        inputs: Gaussian inputs, such as those of `Inputs.normal`.
    """


class Expectation(ConvexProblem):
    """The expectation E[payoff(X) 1{X in event}] for Gaussian inputs X.

    Args:
        payoff: A torch function from float64 points `(n, d)` to payoffs `(n,)`. It gets only points of the
            event.
        event: A `Polyhedron`, `Ball`, `Ellipsoid` or `Sublevel`, or a union `a | b` of them.
        inputs: Gaussian inputs, such as those of `Inputs.normal`.
    """

    def __init__(self, payoff: Callable[[Tensor], Tensor], event: Event, inputs: Inputs) -> None:
        if not callable(payoff):
            raise TypeError(f"payoff must be a torch function from (n, d) to (n,), not {payoff!r}.")
        super().__init__(event, inputs)
        self.payoff = payoff


class WorstCase(ConvexProblem):
    """The largest probability of an event over all distributions in a Wasserstein ball around the inputs.

    Args:
        event: A `Polyhedron`, `Ball`, `Ellipsoid` or `Sublevel`, or a union `a | b` of them.
        inputs: Gaussian inputs, such as those of `Inputs.normal`.
        radius: The ball's radius. Distance is Euclidean in standard normal coordinates.
        order: The order of the Wasserstein distance, 1 or 2.
    """

    def __init__(self, event: Event, inputs: Inputs, *, radius: float, order: int = 2) -> None:
        super().__init__(event, inputs)
        self.radius = finite_number("radius", radius)
        if self.radius < 0:
            raise ValueError(f"radius must be at least 0, not {radius!r}.")
        if finite_number("order", order) not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        self.order = int(order)

    def __repr__(self) -> str:
        return f"WorstCase({self.event}, radius={self.radius:g}, order={self.order})"


class WrongExit(ModelFreeProblem):
    """The probability that a stopping rule stops a random walk in a wrong region.

    Args:
        walk: A `GaussianWalk` or an `IndependentWalk`.
        rule: A `Siegmund`, `Gap`, `SumIntersection` or `Regions`.
    """

    def __init__(self, walk: Walk, rule: Rule) -> None:
        if not isinstance(walk, Walk):
            raise TypeError(f"walk must be an rt.GaussianWalk or rt.IndependentWalk, not {walk!r:.60}.")
        if not isinstance(rule, Rule):
            raise TypeError(
                f"rule must be an rt.Siegmund, rt.Gap, rt.SumIntersection or rt.Regions, not {rule!r:.60}."
            )
        rule = rule.for_walk(walk)
        rule.check(walk)
        self.walk, self.rule, self.names = walk, rule, walk.names
        # The optimal tilts, by device. They take the longest to find, and serve every seed and threshold.
        self._analyses: dict[Any, Any] = {}

    def at(self, threshold: float) -> WrongExit:
        """Scale all of the rule's boundaries together.

        Args:
            threshold: The new value of `rule.threshold`.

        Returns:
            The scaled problem. It reuses the optimal tilts of this one.
        """
        scaled = WrongExit(self.walk, self.rule.at(positive_number("threshold", threshold)))
        scaled._analyses = self._analyses
        return scaled

    def __repr__(self) -> str:
        return f"WrongExit({self.walk}, {self.rule})"


Problem = Risk | ModelFreeProblem
