"""What an OpenTURNS function says about itself: its names and its formula."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from rareis_torch._utils.formatting import listed


def is_function(value: Any) -> bool:
    ot = sys.modules.get("openturns")
    return ot is not None and isinstance(value, (ot.Function, ot.FunctionImplementation))


def check_columns(fn: Any, inputs: Sequence[str], outputs: Sequence[str] | None, n_outputs: int) -> None:
    """The function goes by position, so the same names in another order would give a wrong answer."""
    takes, gives = list(fn.getInputDescription()), list(fn.getOutputDescription())
    if len(takes) != len(inputs):
        raise ValueError(f"The function takes {listed(takes)}, but the inputs are {listed(inputs)}.")
    if len(gives) != n_outputs:
        raise ValueError(
            f"The function returns {listed(gives)}. Choose one with fn.getMarginal(k), or name them all in "
            "outputs= and give combine=."
        )
    for kind, own, given in (("inputs", takes, list(inputs)), ("outputs", gives, list(outputs or ()))):
        if given != own and sorted(given) == sorted(own):
            raise ValueError(f"Give the {kind} in the function's order, which is {listed(own, 20)}.")


def formula(fn: Any) -> tuple[str, list[float]]:
    """As far as OpenTURNS shows it, which leaves out the code of a `PythonFunction`."""
    return str(fn), list(fn.getParameter())
