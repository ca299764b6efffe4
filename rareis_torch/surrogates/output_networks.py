"""Networks for many outputs: one for a history over time, and one for outputs that are unlike each other."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import Features, standardised_inputs
from rareis_torch.surrogates.outputs import OutputSurrogate
from rareis_torch.surrogates.paths import PathLayout
from rareis_torch.surrogates.sequence_network import FilterBank, Lstm
from rareis_torch.surrogates.small_networks import parameter
from rareis_torch.surrogates.training import Training, train_in_updates

_N_FOLDS = 8
_MEMORY, _MOST_COARSE_STEPS = 24, 52
_N_INDICES, _WIDTH = 2, 8
_MOST_DENSE_INPUTS = 32


class _OutputNetwork(OutputSurrogate):
    """One network, which holds out one fold."""

    is_differentiable = True
    training: Training

    def __init__(self) -> None:
        self._network: nn.Module | None = None

    def _fit(self, data: TrainingSet, target: Tensor, random: Random) -> Tensor:
        is_first, target = self._network is None, target.float()
        self.validated = data.folds(_N_FOLDS)[0]
        preference = (
            (data.relevance * data.closeness(data.scaled_loss) ** 0.25 * ~self.validated).log().float()
        )
        network = self._network = self._network or self._built(data, target, random)
        inputs, n_rows = self._inputs(data.features), min(self.training.rows, int((~self.validated).sum()))

        def error() -> Tensor:
            rows = random.distinct(preference, n_rows)
            return self._error(network(*(own[rows] for own in inputs)) - target[rows])

        train_in_updates(network, error, self.training, self.training.n_updates(data, is_first), random)
        self.training_cost = self.training.cost(data.effort, self.cost)
        with torch.no_grad():
            return self._predict(data.features)

    def _predict(self, features: Features) -> Tensor:
        assert self._network is not None
        return in_chunks(self._network, rows_per_chunk(len(self._scale), 2**14, 64), *self._inputs(features))

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> nn.Module:
        raise NotImplementedError

    def _inputs(self, features: Features) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def _error(self, residual: Tensor) -> Tensor:
        raise NotImplementedError


class History(_OutputNetwork):
    """For outputs that run through the steps of the path, as its inputs do."""

    name = "history"
    is_sequential = True
    training = Training(updates=(450, 300, 1100), rows=32, learning_rate=0.02, weight_decay=0.003)

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> nn.Module:
        self._layout = PathLayout.of(data)
        network = _HistoryNetwork(*self._layout(data.features), target.shape[1], random)
        self.cost = 3 + 0.06 * target.shape[1] + 0.7 * math.ceil(network.steps / network.stride)
        return network

    def _inputs(self, features: Features) -> tuple[Tensor, ...]:
        return self._layout(features)

    def _error(self, residual: Tensor) -> Tensor:
        return residual.square().add(1e-4).sqrt().mean()


class _HistoryNetwork(nn.Module):
    """Causal linear filters, corrected by an LSTM that takes and gives several steps at a time."""

    def __init__(self, path: Tensor, static: Tensor, n_outputs: int, random: Random) -> None:
        super().__init__()
        n_series, self.steps = path.shape[1:]
        self.stride, self.per_step = math.ceil(self.steps / _MOST_COARSE_STEPS), n_outputs // self.steps
        self.filters = FilterBank(1, n_series, self.steps, random)
        n_coarse = math.ceil(self.steps / self.stride)
        n_in = self.stride * n_series + len(self.filters) + static.shape[1] + 1
        self.lstm = Lstm(1, n_in, _MEMORY, n_coarse, random)
        self.direct = parameter(1, self.per_step, len(self.filters), random, 0.2)
        self.readout = parameter(1, self.stride * self.per_step, _MEMORY + n_in + 1, random, 0.2)
        # The outputs were centred and scaled one by one, which weights shared over time cannot undo.
        self.log_gain, self.level = (nn.Parameter(path.new_zeros(1, 1, n_outputs)) for _ in range(2))

    def forward(self, path: Tensor, static: Tensor) -> Tensor:
        """From `(n, k, steps)` and `(n, m)` to the outputs `(n, steps × per_step)`, step by step."""
        filtered, padding = self.filters(path[None])[0], (0, -self.steps % self.stride)
        patches = functional.pad(path, padding).unflatten(2, (-1, self.stride)).permute(2, 0, 1, 3).flatten(2)
        n_coarse, n = patches.shape[:2]
        time = torch.linspace(-1.5, 1.5, n_coarse, device=path.device)[:, None, None].expand(-1, n, 1)
        starts = filtered[..., :: self.stride].permute(2, 0, 1)
        inputs = torch.cat([patches, starts, static.expand(n_coarse, -1, -1), time], 2)
        remembered, direct, bias = self.readout[0].split([_MEMORY, inputs.shape[2], 1], 1)
        found = self.lstm(0, inputs) @ remembered.T + functional.linear(inputs, direct, bias[:, 0])
        found = found.transpose(0, 1).flatten(1)[:, : self.steps * self.per_step]
        found = found + (self.direct @ filtered).mT.flatten(1)
        return torch.addcmul(self.level[0], found, self.log_gain[0].exp())


class IndexModels(_OutputNetwork):
    """Each output as a function of two sparse linear combinations of the inputs, as a position's loss is."""

    name = "index_models"
    training = Training(
        updates=(400, 300, 1000), rows=96, learning_rate=0.05, weight_decay=0.0, rotates=False
    )

    def _fit(self, data: TrainingSet, target: Tensor, random: Random) -> Tensor:
        x, trained_on = data.features[standardised_inputs], ~data.folds(_N_FOLDS)[0]
        self._network = self._network or self._built(data, target.float(), random)
        if x.shape[1] > _MOST_DENSE_INPUTS:
            self._network.mask = _selected_inputs(x[trained_on], target[trained_on].float())[:, None]
        return super()._fit(data, target, random)

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> nn.Module:
        network = _IndexNetworks(data.features[standardised_inputs], target, random)
        self.cost = 0.5 + 4e-5 * network.indices.numel() + 0.005 * _WIDTH * target.shape[1]
        return network

    def _inputs(self, features: Features) -> tuple[Tensor, ...]:
        return (features[standardised_inputs],)

    def _error(self, residual: Tensor) -> Tensor:
        return residual.square().mean(0).add(1e-6).sqrt().mean()


class _IndexNetworks(nn.Module):
    def __init__(self, x: Tensor, target: Tensor, random: Random) -> None:
        super().__init__()
        k, x = target.shape[1], x - x.mean(0)
        # The first index starts along the output's slope, and the second along its strongest curvature.
        slope, bend = functional.normalize(target.T @ x, dim=1), random.normal(k, x.shape[1])
        for _ in range(12):
            bend = functional.normalize((target.clamp(-3, 3) * (x @ bend.T)).T @ x, dim=1)
        self.indices = nn.Parameter(torch.stack([slope, 0.5 * bend], 1))
        self.mask = x.new_ones(1, 1, 1)
        self.hidden = parameter(k, _WIDTH, _N_INDICES + 1, random, 2.0)
        self.last = parameter(k, 2, _WIDTH + 1, random, 0.3)
        # A default or a barrier adds a jump to the smooth part. These are its height and log sharpness.
        self.jump = nn.Parameter(x.new_tensor([1.0, 0.0]).repeat(k, 1)[..., None])

    def forward(self, x: Tensor) -> Tensor:
        index = ((self.indices * self.mask).flatten(0, 1) @ x.T).view(-1, _N_INDICES, len(x))
        hidden = functional.silu(torch.baddbmm(self.hidden[..., -1:], self.hidden[..., :-1], index))
        smooth, margin = torch.baddbmm(self.last[..., -1:], self.last[..., :-1], hidden).unbind(1)
        return (smooth + self.jump[:, 0] * ((margin + index[:, 0]) * self.jump[:, 1].exp()).sigmoid()).T


def _selected_inputs(x: Tensor, target: Tensor) -> Tensor:
    """Which of the inputs `(n, d)` each of the outputs `(n, k)` depends on, as a mask `(k, d)`.

    Matching pursuit takes an input or its square while it explains more than chance would among so many.
    """
    columns = torch.cat([x, x.square()], 1)
    columns = functional.normalize(columns - columns.mean(0), dim=0)
    residual = (target - target.mean(0)).T
    chosen = torch.zeros(len(residual), columns.shape[1], dtype=torch.bool, device=x.device)
    least = math.sqrt((2 * math.log(columns.shape[1]) + 4) / len(x))
    for _ in range(_MOST_DENSE_INPUTS):
        overlap = residual @ columns
        best = overlap.abs().argmax(1, keepdim=True)
        is_clear = overlap.gather(1, best).abs() > least * residual.norm(dim=1, keepdim=True)
        chosen |= functional.one_hot(best[:, 0], columns.shape[1]).bool() & is_clear
        residual = residual - overlap.gather(1, best) * is_clear * columns.T[best[:, 0]]
    return chosen.unflatten(1, (2, -1)).any(1)
