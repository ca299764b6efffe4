"""What surrogates see of a point: the inputs' normal scores, their physical values, and sums over like inputs."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from rareis_torch.inputs import Inputs
from rareis_torch.inputs.tabulated import TabulatedInputs

_FEWEST_POOLED = 8
_POOL_KNOTS = (-2.5, -2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0, 2.5)
_MOST_STEPS = 64


class FeatureMap:
    """Builds `Features` for one law of inputs, on one device."""

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        def indices(values: list[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.long, device=device)

        self.table = TabulatedInputs(inputs, device)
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
        self.step_columns = indices([j for _, j, _ in steps])
        self.step_edges = torch.tensor([edge for *_, edge in steps], dtype=torch.float32, device=device)

    def __call__(self, z: Tensor) -> Features:
        return Features(self, self.table.scores(z))


class Features:
    """Blocks of columns `(n, ...)`, float32, each worked out only if a surrogate asks for it."""

    def __init__(self, feature_map: FeatureMap, all_scores: Tensor) -> None:
        self.map, self.all_scores = feature_map, all_scores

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
        """Sums over inputs that share a law, which a model tends to treat alike."""
        columns = []
        for members, curved in self.map.pools:
            scores, root = self._of(members), len(members) ** 0.5
            columns += [scores.sum(1) / root, (scores.square().sum(1) / root - root) / 1.5]
            if len(curved):
                columns.append(self.physical.index_select(1, curved).sum(1) / root)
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
        heavy = torch.cat([self.physical, self.sums], 1)
        drawn_in = heavy.abs().sub_(4).clamp_(min=0).mul_(0.25).log1p_().mul_(4).copysign_(heavy)
        return torch.cat([self.scores, drawn_in.add_(heavy.clamp(-4, 4))], 1)

    def _of(self, members: Tensor) -> Tensor:
        return (
            self.all_scores if len(members) == self.map.n_inputs else self.all_scores.index_select(1, members)
        )
