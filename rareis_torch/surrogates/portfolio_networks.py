"""Networks for a loss that is a sum of many terms, as that of a portfolio is."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import standardised_inputs
from rareis_torch.surrogates.small_networks import Members, SmallNetworks, affine, parameter
from rareis_torch.surrogates.training import Training

_N_RIDGES = 64
_N_FACTORS, _WIDTH, _FIRST_SHARPNESS = 3, 8, 5.0
_SPARSITY = 2.0


class RidgeFunctions(SmallNetworks):
    """One wide layer, for many positions that each depend on their own mix of the same inputs."""

    name = "ridge_functions"
    training = Training(updates=(300, 200, 600), rows=96, learning_rate=0.03, weight_decay=0.05)

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> Members:
        return _RidgeNetworks(len(data.features.map.inputs), random)


class _RidgeNetworks(Members):
    n_members, rows_per_chunk = 3, 1024

    def __init__(self, d: int, random: Random) -> None:
        super().__init__()
        self.cost = 1 + 0.005 * d
        self.ridges = parameter(self.n_members, _N_RIDGES, d + 1, random, 2.0)
        self.last = parameter(self.n_members, 1, _N_RIDGES + d + 1, random, 0.1)

    def forward(self, x: Tensor) -> Tensor:
        ridges = functional.softplus(affine(x, self.ridges))
        return affine(torch.cat([ridges, x.expand(len(ridges), -1, -1)], 2), self.last)[..., 0]


class DeepSets(SmallNetworks):
    """For many positions that each have an input of their own, and share a few common factors.

    All the inputs pass through the same soft step, whose place depends on the factors, and the steps are
    added up (Zaheer et al., "Deep Sets"). An input gets its own weight and place only on good evidence.
    """

    name = "deep_sets"
    # The steps grow so sharp that the gradient shows only the few inputs that stand on one.
    is_differentiable, _has_autograd = False, True
    training = Training(updates=(300, 150, 500), rows=96, learning_rate=0.04, weight_decay=0.0)

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> Members:
        return _SetNetworks(data.features[standardised_inputs], target, random)


class _SetNetworks(Members):
    n_members = 2

    def __init__(self, x: Tensor, target: Tensor, random: Random) -> None:
        super().__init__()
        members, d = self.n_members, x.shape[1]
        self.cost, self.rows_per_chunk = 1 + 0.015 * d, rows_per_chunk(d, 2**16, 64)
        # The factors start as the inputs with the largest effects.
        x = x - x.mean(0)
        slope = target @ x
        strongest = slope.abs().topk(min(_N_FACTORS, d)).indices
        self.factors = parameter(members, len(strongest), d, random, 0.02)
        self.factors.data += functional.one_hot(strongest, d)
        self.place_hidden = parameter(members, _WIDTH, len(strongest) + 1, random, 1.0)
        self.place = parameter(members, 1, _WIDTH + len(strongest) + 1, random, 0.1)
        # Events are rare, so the step starts in the tail, on the side where most inputs raise the loss.
        explaining = torch.cat(
            [x[:, strongest], x[:, strongest].square(), x.sum(1, True), torch.ones_like(x[:, :1])], 1
        )
        self.side = math.copysign(1, float((torch.linalg.pinv(explaining) @ target)[-2]))
        self.place.data[..., -1] = 1.5 * self.side
        self.log_sharpness = nn.Parameter(x.new_full((members, 1, 1), math.log(_FIRST_SHARPNESS)))
        self.own_weight, self.own_place = (nn.Parameter(x.new_zeros(members, 1, d)) for _ in range(2))
        self.hidden = parameter(members, _WIDTH, len(strongest) + 2, random, 1.0)
        self.last = parameter(members, 1, _WIDTH + len(strongest) + 2, random, 0.2)

    def forward(self, x: Tensor) -> Tensor:
        factors = x @ self.factors.mT
        place = _two_layers(factors, self.place_hidden, self.place) + self.own_place
        steps = ((x - place) * (self.side * self.log_sharpness.exp())).sigmoid()
        total = steps @ (1 + 3 * self.own_weight).mT * (6 / x.shape[2]) - 1
        return _two_layers(torch.cat([total, factors], 2), self.hidden, self.last)[..., 0]

    def penalty(self) -> Tensor:
        own = torch.cat([self.own_weight, self.own_place]).square().add(1e-4).sqrt()
        return _SPARSITY * (self.factors.abs().sum() + own.sum())


def _two_layers(inputs: Tensor, hidden: Tensor, last: Tensor) -> Tensor:
    return affine(torch.cat([functional.silu(affine(inputs, hidden)), inputs], 2), last)
