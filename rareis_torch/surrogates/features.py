"""What surrogates see of a point: blocks of columns, such as normal scores and sums over like inputs.

A feature block is any function from `Features` to columns `(n, k)`, float32. `features[block]` computes it
once for all the surrogates that ask, so a new block needs no registration.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from rareis_torch.inputs import Inputs
from rareis_torch.inputs.tabulated import TabulatedInputs

# Sums over fewer like inputs than this add nothing to the inputs themselves.
_FEWEST_IN_GROUP = 8
_GROUP_KNOTS = (-2.5, -2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0, 2.5)
_MOST_STEPS = 64
_MOST_COUNTS = 3


class FeatureMap:
    """Builds `Features` for one distribution of inputs, on one device."""

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        def indices(values: list[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.long, device=device)

        self.inputs, self.table = inputs, TabulatedInputs(inputs, device)
        self.random_columns, self.curved = indices(inputs.random_columns), indices(self.table.curved)
        self.n_inputs = len(inputs.random_columns)
        discrete = {j for marginal, members in inputs.groups if marginal.steps is not None for j in members}
        # Within an atom the score is noise, so a discrete input shows only its value.
        self.continuous = indices([j for j in range(self.n_inputs) if j not in discrete])
        position = {j: k for k, j in enumerate(self.table.curved)}
        self.groups = [
            (indices(members), indices([position[j] for j in members if j in position]))
            for _, members in inputs.groups
            if len(members) >= _FEWEST_IN_GROUP
        ]
        steps = [
            (abs(edge), j, edge)
            for marginal, members in inputs.groups
            if marginal.steps is not None and len(marginal.steps[1]) > 2
            for edge in marginal.steps[1][:-1].tolist()
            for j in members
            if abs(edge) < 5
        ]
        steps = sorted(steps)[:_MOST_STEPS]
        counts = [
            (j, marginal.steps)
            for marginal, members in inputs.groups
            if marginal.steps is not None and len(marginal.steps[0]) > 2 and marginal.steps[0][0] >= 0
            for j in members
        ]
        self.counts = [
            (
                j,
                indices(atoms.clip(max=2**31).astype(int).tolist()),
                torch.tensor(edges[:-1], dtype=torch.float32, device=device),
            )
            for j, (atoms, edges) in counts[:_MOST_COUNTS]
        ]
        self.step_columns = indices([j for _, j, _ in steps])
        self.step_edges = torch.tensor([edge for *_, edge in steps], dtype=torch.float32, device=device)

    def __call__(self, z: Tensor) -> Features:
        return Features(self, z)

    def on_scores(self) -> FeatureMap:
        """The map whose points are the inputs' normal scores, which a copula would otherwise compute."""
        own = copy.copy(self)
        own.inputs, own.table = self.inputs._without_copula(), self.table.without_copula()
        return own


class Features:
    """`n` points as a surrogate sees them. `features[block]` gives the columns of a feature block.

    Attributes:
        z: The independent standard normal coordinates `(n, dim)`, float32.
        scores: The normal score of each random input `(n, inputs)`. Without a copula these equal `z`.
        blocks: The columns of the feature blocks that have been computed.
    """

    def __init__(self, feature_map: FeatureMap, z: Tensor) -> None:
        self.map, self.z, self.scores = feature_map, z, feature_map.table.scores(z)
        self.blocks: dict[FeatureBlock, Tensor] = {}

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, block: FeatureBlock) -> Tensor:
        if block not in self.blocks:
            if not callable(block):
                raise TypeError(
                    f"features[...] takes a feature block, not {block!r}; use features.x for inputs"
                )
            columns = torch.as_tensor(block(self), device=self.z.device)
            if columns.ndim != 2 or len(columns) != len(self):
                raise ValueError(f"a feature block must return ({len(self)}, k), not {tuple(columns.shape)}")
            self.blocks[block] = columns
        return self.blocks[block]

    @cached_property
    def x(self) -> Tensor:
        """The model's own inputs `(n, d)` in their own units, float64. They are computed on the CPU."""
        return torch.from_numpy(self.map.inputs.from_normal(self.z)).to(self.z.device)

    def scores_of(self, members: Tensor) -> Tensor:
        return self.scores if len(members) == self.map.n_inputs else self.scores.index_select(1, members)


FeatureBlock = Callable[[Features], Tensor]


def continuous_scores(features: Features) -> Tensor:
    """The normal scores of the continuous inputs."""
    return features.scores_of(features.map.continuous)


def physical_values(features: Features) -> Tensor:
    """The inputs that are not Gaussian, centred and scaled. Real losses are often near linear in them."""
    return features.map.table.physical(features.scores)


def count_indicators(features: Features) -> Tensor:
    """Whether a count has reached each of its values, which is what switches claims on."""
    return (features.scores.index_select(1, features.map.step_columns) > features.map.step_edges).float()


def group_sums(features: Features) -> Tensor:
    """Sums over inputs that share a distribution, which a model tends to treat alike.

    With a count N among the inputs, also the sum of the first N, as in any collective risk model.
    """
    columns = []
    for members, curved in features.map.groups:
        scores, root = features.scores_of(members), len(members) ** 0.5
        columns += [scores.sum(1) / root, (scores.square().sum(1) / root - root) / 1.5]
        values = features[physical_values].index_select(1, curved) if len(curved) else scores
        if len(curved):
            columns.append(values.sum(1) / root)
        for j, atoms, edges in features.map.counts:
            count = atoms[torch.bucketize(features.scores[:, j].contiguous(), edges)]
            is_counted = torch.arange(len(members), device=count.device) < count[:, None]
            columns.append((values * is_counted).sum(1) * (2 / root))
    return torch.stack(columns, 1) if columns else features.scores[:, :0]


def group_extremes(features: Features) -> Tensor:
    """For like inputs: the extremes, and a soft count of those beyond each of some scores."""
    columns = []
    for members, _ in features.map.groups:
        scores, root = features.scores_of(members), len(members) ** 0.5
        columns += [scores.amax(1), scores.amin(1)]
        for knot in _GROUP_KNOTS:
            outer = knot + (0.25 if knot > 0 else -0.25)
            clamped = scores.clamp(knot - 0.25, knot + 0.25).mean(1)
            columns.append(((clamped - outer).abs_().mul_(-2).add_(1)) * root)
    return torch.stack(columns, 1) if columns else features.scores[:, :0]


def light_tailed(features: Features) -> Tensor:
    """Scores, physical values and sums, with heavy tails compressed: for methods that use distances."""
    heavy = torch.cat([features[physical_values], features[group_sums]], 1)
    return torch.cat([features[continuous_scores], _compressed(heavy)], 1)


def standardised_inputs(features: Features) -> Tensor:
    """The model's own `d` columns, standardised, with heavy tails compressed: for users' surrogates."""
    random = features.scores
    if len(features.map.curved):
        random = random.index_copy(1, features.map.curved, _compressed(features[physical_values]))
    if not features.map.inputs.fixed:
        return random
    columns = random.new_zeros(len(features), len(features.map.inputs))
    return columns.index_copy_(1, features.map.random_columns, random)


def _compressed(values: Tensor) -> Tensor:
    """Unchanged within ±4, and logarithmic beyond."""
    beyond = values.abs().sub_(4).relu_().mul(0.25).log1p().mul_(4).copysign(values)
    return beyond + values.clamp(-4, 4)
