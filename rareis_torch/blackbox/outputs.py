"""A model's several outputs, and the known rule that makes one number of them."""

from __future__ import annotations

import numbers
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.formatting import listed
from rareis_torch._utils.validation import whole_number

_MOST_OUTPUTS = 100_000
_RULES: dict[str, Callable[[Tensor], Tensor]] = {
    "sum": lambda outputs: outputs.sum(1),
    "max": lambda outputs: outputs.amax(1),
    "min": lambda outputs: outputs.amin(1),
    "max_abs": lambda outputs: outputs.abs().amax(1),
}


@dataclass(frozen=True)
class Outputs:
    """What a model returns for one row.

    Attributes:
        names: The name of each column, or none for a model that returns one number.
        rule: A key of `_RULES`, one of the names, or a function.
        are_counted: Whether the user gave only their number, so that columns are known by their place.
    """

    names: tuple[str, ...] = ()
    rule: str | Callable[[Tensor], Tensor] = "sum"
    are_counted: bool = False

    @classmethod
    def of(cls, parts: Any, outputs: Any, combine: Any) -> Outputs:
        """From the arguments of `BlackBox`."""
        if parts is not None and (outputs is not None or combine not in (None, "sum")):
            raise ValueError(
                "parts are outputs that add up. For another rule, give outputs= and combine= instead."
            )
        if outputs is None:
            if parts is None and combine is not None:
                raise ValueError("combine needs outputs=: their number, or a list of their names.")
            return cls(() if parts is None else _names("parts", parts))
        is_count = isinstance(outputs, numbers.Number)
        if is_count and whole_number("outputs", outputs, 1) > _MOST_OUTPUTS:
            raise ValueError(f"outputs can be at most {_MOST_OUTPUTS:,}, not {outputs:,}.")
        names = (
            tuple(f"output_{j + 1}" for j in range(int(outputs))) if is_count else _names("outputs", outputs)
        )
        if combine is None and len(names) == 1:
            combine = "sum"
        if callable(combine):
            _try_out(combine, len(names))
        elif isinstance(combine, str) and combine in _RULES and combine in names:
            raise ValueError(
                f"combine={combine!r} could mean the rule or the output. Give that output another name."
            )
        elif not isinstance(combine, str) or not (combine in _RULES or combine in names):
            raise ValueError(
                f"combine must be {', '.join(map(repr, _RULES))}, a torch function from (n, {len(names)}) to "
                f"(n,), or the name of one output ({listed(names)}), "
                + ("but is missing." if combine is None else f"not {combine!r}.")
            )
        return cls(names, combine, is_count)

    def __len__(self) -> int:
        return len(self.names) or 1

    @property
    def labels(self) -> tuple[str, ...] | None:
        """What a user's labelled arrays must call the columns, if anything."""
        return None if self.are_counted else self.names or None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names, if the outputs add up."""
        return self.names if self.rule == "sum" else ()

    @property
    def description(self) -> str:
        """The rule's name. A function is known by its values, so that a store can see it change."""
        if isinstance(self.rule, str):
            return self.rule
        sizes = 10.0 ** torch.arange(-4, 12, 0.25, dtype=torch.float64, device="cpu")[:, None]
        waves = torch.arange(len(sizes) * len(self), dtype=torch.float64, device="cpu").square().sin()
        try:
            values = self.combined(sizes * (0.5 + waves.view(len(sizes), -1))).tolist()
        except Exception:  # A rule may refuse outputs that its model never returns.
            return "a function"
        return f"the function {zlib.crc32(' '.join(f'{value:.6g}' for value in values).encode()):08x}"

    def combined(self, outputs: Tensor) -> Tensor:
        """From `(n, k)` to `(n,)`. A row with a NaN, as of a failed call, gives NaN."""
        if self.rule == "sum":
            return outputs.sum(1)
        is_missing = outputs.isnan().any(1)
        if isinstance(self.rule, str):
            found = (
                _RULES[self.rule](outputs) if self.rule in _RULES else outputs[:, self.names.index(self.rule)]
            )
        else:
            # A copy, since the function may write to it, and on the CPU, where its own tensors are.
            given = outputs.to("cpu", torch.float64, copy=True).masked_fill_(is_missing.cpu()[:, None], 0)
            found = torch.as_tensor(self.rule(given), device="cpu").to(outputs).reshape(len(outputs))
        return found.masked_fill(is_missing, torch.nan)


def _names(argument: str, given: Sequence[str]) -> tuple[str, ...]:
    names = () if isinstance(given, (str, numbers.Number)) else tuple(map(str, given))
    if not 0 < len(names) == len(set(names)):
        raise ValueError(f"{argument} must be a list of different names, not {given!r:.200}.")
    return names


def _try_out(combine: Callable[[Tensor], Tensor], k: int) -> None:
    # One row more than there are outputs shows a function that reduces over the wrong axis.
    n = 3 + (k == 3)
    need = f"combine must be a torch function from a float64 tensor (n, {k}) to (n,)"
    outputs = torch.linspace(0.5, 1.5, n * k, dtype=torch.float64, device="cpu").view(n, k)
    try:
        found, reordered = (
            combine(outputs.clone()),
            combine(torch.cat([2 * outputs[1:2], outputs[:-1].flip(0)])),
        )
    except (TypeError, RuntimeError, IndexError, AttributeError, ValueError) as error:
        raise ValueError(f"{need}, but raised: {error}") from error
    if tuple(getattr(found, "shape", ())) not in ((n,), (n, 1)):
        hint = " Use amax or amin, or add .values." if isinstance(found, tuple) else ""
        raise ValueError(
            f"{need}, but returned {getattr(found, 'shape', type(found).__name__)} for {n} rows.{hint}"
        )
    if not torch.as_tensor(found)[:-1].flip(0).allclose(torch.as_tensor(reordered)[1:], equal_nan=True):
        raise ValueError(f"{need}, but its result for one row depends on the others. Work along dimension 1.")
