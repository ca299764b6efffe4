"""What surrogates see of a point: normal scores, physical values, and sums over like inputs."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from rareis_torch.inputs import Inputs
from rareis_torch.inputs.tabulated import TabulatedInputs

_FEWEST_POOLED = 8
_POOL_KNOTS = (-2.5, -2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0, 2.5)
_MOST_STEPS = 64
_MOST_COUNTS = 3


class FeatureMap:
    """Builds `Features` for one law of inputs, on one device."""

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
        self.pools = [
            (indices(members), indices([position[j] for j in members if j in position]))
            for _, members in inputs.groups
            if len(members) >= _FEWEST_POOLED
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


class Features:
    """Blocks of columns `(n, ...)`, float32, each worked out only if a surrogate asks for it."""

    def __init__(self, feature_map: FeatureMap, z: Tensor) -> None:
        self.map, self.z, self.all_scores = feature_map, z, feature_map.table.scores(z)

    def __len__(self) -> int:
        return len(self.all_scores)

    @cached_property
    def scores(self) -> Tensor:
        """The normal scores of the continuous inputs."""
        if len(self.map.continuous) == self.map.n_inputs:
            return self.all_scores
        return self.all_scores.index_select(1, self.map.continuous)

    @cached_property
    def physical(self) -> Tensor:
        """The inputs that are not Gaussian, centred and scaled. Real losses are often near linear in them."""
        return self.map.table.physical(self.all_scores)

    @cached_property
    def steps(self) -> Tensor:
        """Whether a count has reached each of its values, which is what switches claims on."""
        return (self.all_scores.index_select(1, self.map.step_columns) > self.map.step_edges).float()

    @cached_property
    def sums(self) -> Tensor:
        """Sums over inputs that share a law, which a model tends to treat alike.

        With a count N among the inputs, also the sum of the first N, as in any collective risk model.
        """
        columns = []
        for members, curved in self.map.pools:
            scores, root = self._of(members), len(members) ** 0.5
            columns += [scores.sum(1) / root, (scores.square().sum(1) / root - root) / 1.5]
            values = self.physical.index_select(1, curved) if len(curved) else scores
            if len(curved):
                columns.append(values.sum(1) / root)
            for j, atoms, edges in self.map.counts:
                count = atoms[torch.bucketize(self.all_scores[:, j].contiguous(), edges)]
                is_counted = torch.arange(len(members), device=count.device) < count[:, None]
                columns.append((values * is_counted).sum(1) * (2 / root))
        return torch.stack(columns, 1) if columns else self.all_scores[:, :0]

    @cached_property
    def tails(self) -> Tensor:
        """For inputs that share a law: the extremes, and a soft count of those beyond each of some scores."""
        columns = []
        for members, _ in self.map.pools:
            scores, root = self._of(members), len(members) ** 0.5
            columns += [scores.amax(1), scores.amin(1)]
            for knot in _POOL_KNOTS:
                outer = knot + (0.25 if knot > 0 else -0.25)
                clamped = scores.clamp(knot - 0.25, knot + 0.25).mean(1)
                columns.append(((clamped - outer).abs_().mul_(-2).add_(1)) * root)
        return torch.stack(columns, 1) if columns else self.all_scores[:, :0]

    @cached_property
    def tame(self) -> Tensor:
        """Scores, physical values and sums, with heavy tails drawn in: for methods that use distances."""
        return torch.cat([self.scores, _drawn_in(torch.cat([self.physical, self.sums], 1))], 1)

    @cached_property
    def columns(self) -> Tensor:
        """The model's own `d` columns, standardised, with heavy tails drawn in: for users' surrogates."""
        random = self.all_scores.index_copy(1, self.map.curved, _drawn_in(self.physical))
        return random.new_zeros(len(self), len(self.map.inputs)).index_copy_(
            1, self.map.random_columns, random
        )

    def _of(self, members: Tensor) -> Tensor:
        return (
            self.all_scores if len(members) == self.map.n_inputs else self.all_scores.index_select(1, members)
        )


def _drawn_in(values: Tensor) -> Tensor:
    """Unchanged within ±4, and logarithmic beyond."""
    beyond = values.abs().sub_(4).clamp_(min=0).mul_(0.25).log1p_().mul_(4).copysign_(values)
    return beyond.add_(values.clamp(-4, 4))
