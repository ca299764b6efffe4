"""Problems say what is wanted. Estimators say how."""

from __future__ import annotations

import copy
import functools
from abc import ABCMeta
from collections.abc import Callable, Mapping
from typing import Any, Generic, Self, TypeVar

from torch import Tensor

from rareis_torch._utils.validation import positive_number
from rareis_torch.blackbox import BlackBox, NestedModel
from rareis_torch.events import Event
from rareis_torch.events.gaussian import USE_RISK, mean_and_deviation
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure, ValueAtRisk
from rareis_torch.transport.ball import WassersteinBall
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

    def with_model(self, model: BlackBox) -> Self:
        """Ask the same of another model.

        Args:
            model: The other model.

        Returns:
            The new problem. This one is left as it is.
        """
        own = copy.copy(self)
        own.model = model
        return own

    def _labels(self) -> dict[str, str]:
        """Each question in words, by its key."""
        return {key: repr(measure) for key, measure in self.measures.items()}

    def __repr__(self) -> str:
        return f"Risk({self.model.inputs!r}, {self.measure}, output={self.output!r})"


class WorstRisk(Risk):
    """What `WorstCase` makes of a `Risk`. It keeps the risk's model, measures and output."""

    def __init__(self, risk: Risk, ball: WassersteinBall) -> None:
        if isinstance(risk, WorstRisk):
            raise TypeError("This is a worst case already. Give the rt.Risk that it was made from.")
        if isinstance(risk.model.inputs, Scenarios):
            raise TypeError(
                "A worst case calls the model at moved inputs, and a scenario set has only its own. "
                "Describe the inputs with rt.Inputs."
            )
        if isinstance(risk.model, NestedModel):
            raise TypeError(
                "A worst case picks the largest of the model's losses, which for a nested model would pick "
                "its inner noise. Wrap the model as an rt.BlackBox with a fixed seed and enough inner paths."
            )
        for measure in risk.measures.values():
            if not isinstance(measure, Exceedance | ValueAtRisk | ExpectedShortfall):
                raise TypeError(
                    f"A worst case is for Exceedance, ValueAtRisk or ExpectedShortfall, not {measure}."
                )
        super().__init__(risk.model, risk.measure, output=risk.output)
        self.ball, self.radius, self.order = ball, ball.radius, ball.order

    @property
    def event(self) -> Risk:
        return Risk(self.model, self.measure, output=self.output)

    def _labels(self) -> dict[str, str]:
        return {key: f"WorstCase({measure}, {self.ball})" for key, measure in self.measures.items()}

    def __repr__(self) -> str:
        return f"WorstCase({self.event}, {self.ball})"


class ModelFreeProblem:
    """A question that needs no model call. `names` are those of its coordinates."""

    names: tuple[str, ...]


class ConvexProblem(ModelFreeProblem):
    """A question about a convex event, or a union of them, under Gaussian inputs."""

    def __init__(self, event: Event, inputs: Inputs) -> None:
        if not isinstance(event, Event):
            raise TypeError(
                f"event must be an rt.Polyhedron, rt.Ball, rt.Ellipsoid or rt.Sublevel, or a union a | b, "
                f"not {type(event).__name__}. {USE_RISK}"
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


class WorstCase(ConvexProblem, metaclass=ABCMeta):
    """The largest risk, or probability of an event, over a Wasserstein ball around the inputs' distribution.

    For a `Risk`, the answer is that of one distribution in the ball, made of true model calls. It is
    therefore a lower bound on the worst case, and the result says how tight it is.

    Args:
        event: A `Risk` whose measures are `Exceedance`, `ValueAtRisk` or `ExpectedShortfall`. Or a convex
            event: a `Polyhedron`, `Ball`, `Ellipsoid` or `Sublevel`, or a union `a | b` of them.
        inputs: For a convex event, Gaussian inputs such as those of `Inputs.normal`. A `Risk` has its own.
        radius: The ball's radius. Distance is Euclidean in standard normal coordinates, so a radius of 0.05
            is as far as shifting one input's mean by 0.05 standard deviations.
        order: The order of the Wasserstein distance, 1 or 2.
        max_move: For a `Risk`, the furthest that any outcome may move, in standard deviations. By default an
            expected shortfall has a cap of 3, or more for a large radius, and the other measures have none.
    """

    def __init__(
        self,
        event: Event | Risk,
        inputs: Inputs | None = None,
        *,
        radius: float,
        order: int = 2,
        max_move: float | None = None,
    ) -> None:
        if max_move is not None:
            raise TypeError("max_move is for the worst case of an rt.Risk. A convex event needs no cap.")
        super().__init__(event, inputs)  # type: ignore[arg-type]
        ball = WassersteinBall.checked(radius, order)
        self.radius, self.order = ball.radius, ball.order

    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, event: Any = None, *others: Any, **settings: Any) -> Any:
        if isinstance(event, BlackBox):
            raise TypeError(
                "Give the measure with the model: rt.WorstCase(rt.Risk(model, measure), radius=...)."
            )
        if not isinstance(event, Risk):
            return super().__new__(cls)
        if others or settings.pop("inputs", None) is not None:
            raise TypeError(
                "A Risk has its own inputs, and radius needs its name. "
                "Write rt.WorstCase(risk, radius=..., order=...)."
            )
        if "radius" not in settings or settings.keys() - {"radius", "order", "max_move"}:
            raise TypeError("rt.WorstCase(risk, ...) needs radius=, and may have order= and max_move=.")
        return WorstRisk(event, WassersteinBall.checked(**{"order": 2} | settings))

    def __repr__(self) -> str:
        return f"WorstCase({self.event}, radius={self.radius:g}, order={self.order})"


WorstCase.register(WorstRisk)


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
