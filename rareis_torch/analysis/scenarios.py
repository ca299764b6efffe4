"""A typical scenario for each separate region of the tail."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rareis_torch.analysis.calls import Quantity, Tail
from rareis_torch.analysis.regions import region_labels
from rareis_torch.analysis.setup import Setup

# The weight of an idle input in the choice of the typical call, beside 1 for the most displaced one.
_IDLE_WEIGHT = 0.05


@dataclass(frozen=True)
class Scenario:
    """One region of the tail.

    Attributes:
        share: The region's share of the tail.
        loss: The loss of the call nearest to the region's centre.
        inputs: That call's inputs, by name.
        means: The region's mean of each random input.
        shifts: The region's mean of each input's normal score, largest in size first.
        id: That call's id, in a scenario set.
    """

    share: Quantity
    loss: float
    inputs: dict[str, float]
    means: dict[str, Quantity] = field(repr=False)
    shifts: dict[str, float] = field(repr=False)
    id: int | str | None = field(default=None, repr=False)


def scenarios(tail: Tail, setup: Setup, names: tuple[str, ...], most: int | None = None) -> list[Scenario]:
    """The likeliest region first. `means` and `shifts` keep the `most` displaced inputs."""
    scores, x = setup.normal_scores(tail.calls, len(tail)), tail.calls.column("x", len(tail))
    assert setup.random_columns is not None
    labels = region_labels(tail.calls.column("z", len(tail)), tail.mass)
    regions = [np.flatnonzero(labels == label) for label in np.unique(labels[tail.mass > 0])]
    values = [np.column_stack([np.ones(len(rows)), x[rows][:, setup.random_columns]]) for rows in regions]
    sums = tail.replicated(
        lambda mass: np.array([mass[rows] @ own for rows, own in zip(regions, values, strict=True)])
    )
    found = []
    ids = tail.calls.sample.ids.tolist() if tail.calls.sample.is_of_set else []
    for k, rows in enumerate(regions):
        mass = tail.mass[rows] / tail.mass[rows].sum()
        centre, typical = mass @ scores[rows], rows[_typical(scores[rows], mass)]
        means = sums[:, k, 1:] / sums[:, k, :1].clip(1e-300)
        order = {names[setup.random_columns[j]]: j for j in np.argsort(-np.abs(centre))[:most]}
        found.append(
            Scenario(
                Quantity.of(sums[:, k, 0], 0, 1),
                float(tail.losses.loss[typical]),
                dict(zip(names, x[typical].tolist(), strict=True)),
                {name: Quantity.of(means[:, j]) for name, j in order.items()},
                {name: float(centre[j]) for name, j in order.items()},
                ids[tail.calls.rows[typical]] if ids else None,
            )
        )
    return sorted(found, key=lambda scenario: -scenario.share.value)


def _typical(scores: np.ndarray, mass: np.ndarray) -> int:
    """The call nearest to the centre in the inputs that matter, with a loss near the region's median.

    The centre itself will not do: that of a curved region may lie outside it.
    """
    centre = mass @ scores
    relevance = _IDLE_WEIGHT + centre**2 / max(float((centre**2).max()), 1)
    distance = (scores - centre) ** 2 @ relevance + 4 * (np.cumsum(mass) - mass / 2 - 0.5) ** 2
    return int(np.where(mass > 0, distance, np.inf).argmin())
