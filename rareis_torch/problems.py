"""Problems say what is wanted. Estimators say how."""

from __future__ import annotations

from collections.abc import Mapping

from rareis_torch.blackbox import BlackBox
from rareis_torch.measures import Measure

_SIGNS = {"loss": 1.0, "profit": -1.0, "limit_state": -1.0}


class Risk:
    """A measure of a model's loss, or a dict of measures that share one set of model calls.

    Args:
        output: What the model returns. For `"profit"`, and for a `"limit_state"` that fails below 0, the
            loss is minus the output. Measures always speak of the loss, so `Exceedance(0)` is then the
            probability of an output below 0.
    """

    def __init__(
        self, model: BlackBox, measure: Measure | Mapping[str, Measure], *, output: str = "loss"
    ) -> None:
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

    def __repr__(self) -> str:
        return f"Risk({self.model.inputs}, {self.measure}, output={self.output!r})"
