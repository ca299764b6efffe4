"""Which inputs drive the tail: how far each one's distribution there is from its usual one."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from rareis_torch.analysis.calls import Quantity, Tail
from rareis_torch.analysis.setup import Setup

_EXTREME = 1.5


@dataclass(frozen=True)
class Driver:
    """One input, or one whole time series, in the tail. A series' figures are means over its steps.

    Attributes:
        share: Its part of the displacement of all the inputs. For a loss that is linear in independent
            normals, this is its share of the loss's variance.
        shift: The mean of its normal score, which is 0 over all outcomes.
        tail_mean: Its mean in its own units.
        median: Its median over all outcomes.
        two_sided: Whether both its highest and its lowest values are commoner there than usual. For a series,
            whether it matters more through its variance than through its mean.
        by_step: For a time series, the `shift` at each step.
    """

    share: Quantity
    shift: Quantity
    tail_mean: Quantity
    median: float
    two_sided: bool
    by_step: tuple[Quantity, ...] = field(default=(), repr=False)


def drivers(tail: Tail, setup: Setup, names: tuple[str, ...], most: int | None = None) -> dict[str, Driver]:
    """The `most` strongest of the random inputs and time series, strongest first.

    An input's displacement is its squared shift, plus what its score's variance exceeds 1 by. One convex
    region never raises a variance, so the second term shows an input that is harmful at both ends.
    """
    scores = setup.normal_scores(tail.calls, len(tail))
    assert setup.random_columns is not None and setup.medians is not None
    columns = np.hstack([scores, scores**2, tail.calls.column("x", len(tail))[:, setup.random_columns]])
    shift, square, tail_mean = np.split(tail.replicated(lambda mass: mass @ columns), 3, axis=1)

    # Noise alone would give every idle input a little displacement, and there may be thousands of them.
    squared_shift, excess = shift**2 - shift[1:].var(0), square - shift**2 - 1
    members = _members(setup, names)
    # A series is judged as a whole, since a rise of its variance may be spread thinly over its steps.
    squared_shift, excess = (
        np.stack([own[:, j].sum(1) for j in members.values()], 1) for own in (squared_shift, excess)
    )
    noise = np.maximum(
        excess[1:].std(0), np.sqrt([2 * len(j) * tail.mass @ tail.mass for j in members.values()])
    )
    spread = excess * (excess[0] > -special.ndtri(0.01 / len(members)) * noise)
    displacement = squared_shift + spread
    total = np.maximum(displacement.sum(1), np.abs(displacement).max(1)).clip(1e-300)
    shares, labels, found = displacement / total[:, None], list(members), {}
    for k in np.argsort(-shares[0], kind="stable")[:most]:
        name = labels[k]
        j, is_series = members[name], name in setup.series
        is_wide = (
            spread[0, k] > squared_shift[0, k]
            if is_series
            else _has_both_extremes(scores[:, j[0]], tail.mass)
        )
        found[name] = Driver(
            Quantity.of(shares[:, k], 0, 1),
            Quantity.of(shift[:, j].mean(1)),
            Quantity.of(tail_mean[:, j].mean(1)),
            float(np.median([setup.medians[step] for step in j])),
            bool(spread[0, k] > 0 and is_wide),
            tuple(map(Quantity.of, shift[:, j].T)) if is_series else (),
        )
    return found


def _members(setup: Setup, names: tuple[str, ...]) -> dict[str, list[int]]:
    """The places among the random columns of each series, and of each other input."""
    in_series = {j for own in setup.series.values() for j in own}
    columns = enumerate(setup.random_columns or ())
    return setup.series | {names[column]: [j] for j, column in columns if j not in in_series}


def _has_both_extremes(score: np.ndarray, mass: np.ndarray) -> bool:
    return min(mass[score > _EXTREME].sum(), mass[score < -_EXTREME].sum()) > special.ndtr(-_EXTREME)
