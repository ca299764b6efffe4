"""A few small networks, trained together as one batched module under Lightning."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from rareis_torch._utils.chunks import in_chunks
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import Forecast, Surrogate, TrainingSet, unwarp
from rareis_torch.surrogates.features import Features, light_tailed
from rareis_torch.surrogates.soap import Soap
from rareis_torch.surrogates.training import train

_N_MEMBERS = 4
_WIDTH = 24
_MOST_POINTS = 3000
_EPOCHS = 10
# Lightning's own work per step costs as much as a step of these networks, so each of its steps makes many.
_UPDATES_PER_EPOCH = 25
_LEARNING_RATE = 0.1
_SPARSITY = 0.08
_SMALL_ERROR = 0.01


class Neural(Surrogate):
    """Each network leaves out one fold, which gives cross-validated errors and a spread at no extra cost."""

    name = "neural"
    is_differentiable = True

    def __init__(self, trainer_settings: Mapping[str, Any]) -> None:
        self._settings = trainer_settings
        self._networks: _Networks | None = None

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        points, folds = data.features[light_tailed], data.folds(_N_MEMBERS)
        self._width = 6 * data.bandwidth
        target = (data.scaled_loss / self._width).asinh().float()
        self._offset, self._scale = float(target.mean()), float(target.std()) + 1e-12
        # Calls far into the tail count in full, since they may be all that shows a jump.
        weight = (data.relevance * data.closeness(data.scaled_loss.clamp(max=0)).sqrt()).float() * ~folds
        rows = data.most_useful(_MOST_POINTS, random)
        batch = (points[rows], (target[rows] - self._offset) / self._scale, weight[:, rows])
        self._networks = self._networks or _Networks(points.shape[1], random)
        train(self._networks, [batch], max(round(_EPOCHS * data.effort), 1), self._settings, random)
        self.cost = 0.3 + 0.003 * points.shape[1]
        with torch.no_grad():
            return unwarp((self._members(points) * folds).sum(0), self._width).double()

    def predict(self, features: Features) -> Forecast:
        members = in_chunks(lambda chunk: self._members(chunk).T, 2048, features[light_tailed]).T.contiguous()
        forecast = Forecast.of_members(members)
        return Forecast(forecast.mean, forecast.spread / 2).unwarped(self._width)

    def _members(self, points: Tensor) -> Tensor:
        assert self._networks is not None
        return self._networks(points) * self._scale + self._offset


class _Networks(lightning.LightningModule):
    def __init__(self, dim: int, random: Random) -> None:
        super().__init__()
        self.automatic_optimization = False

        def parameter(rows: int, columns: int, deviation: float, bias: float) -> nn.Parameter:
            slopes, biases = random.normal(_N_MEMBERS, rows, columns), random.normal(_N_MEMBERS, rows, 1)
            return nn.Parameter(torch.cat([slopes * deviation, biases * bias], 2))

        # The last column of each matrix is its bias.
        self.first = parameter(_WIDTH, dim, deviation=0.3 / math.sqrt(dim), bias=0.5)
        self.second = parameter(_WIDTH, _WIDTH, deviation=1 / math.sqrt(_WIDTH), bias=0.3)
        self.last = parameter(1, 2 * _WIDTH, deviation=0.3 / math.sqrt(_WIDTH), bias=0.0)

    def forward(self, points: Tensor) -> Tensor:
        """`(n, dim)` to `(members, n)`."""
        first = self.first.flatten(0, 1)
        hidden = nn.functional.silu(torch.addmm(first[:, -1:], first[:, :-1], points.T)).view(
            _N_MEMBERS, _WIDTH, -1
        )
        # Rectifiers here draw the kinks of a min or a max, which the smooth first layer would round off.
        bends = torch.baddbmm(self.second[..., -1:], self.second[..., :-1], hidden).relu_()
        return torch.baddbmm(self.last[..., -1:], self.last[..., :-1], torch.cat([hidden, bends], 1))[:, 0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return Soap(self.parameters())

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> None:
        points, target, weight = batch
        weight = weight / weight.sum(1, keepdim=True).clamp(min=1e-20)
        optimizer = self.trainer.optimizers[0]
        epochs = self.trainer.max_epochs if (self.trainer.max_epochs or 0) > 0 else _EPOCHS
        for update in range(_UPDATES_PER_EPOCH):
            done = (self.current_epoch + (update + 0.5) / _UPDATES_PER_EPOCH) / (epochs or _EPOCHS) % 1
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(10 * done, 1.1 * (1 - done))
            # Absolute errors let a jump in the loss stay sharp, and scale the penalty with the noise.
            error = ((self(points) - target).square().add(_SMALL_ERROR**2).sqrt() * weight).sum()
            # A group lasso, which switches off idle inputs and idle units.
            slopes = self.first[..., :-1]
            size = slopes.norm(dim=1).sum() + slopes.norm(dim=2).sum() + 0.05 * self.last.square().sum()
            optimizer.zero_grad()
            (error + _SPARSITY / math.sqrt(len(points)) * size).backward()
            # Lightning counts a step, for its loggers and checkpoints, only through its own wrapper.
            (optimizer if update else self.optimizers()).step()  # type: ignore[union-attr]
        self.log("train_loss", error.detach() / _N_MEMBERS, batch_size=len(points))
