"""Networks from a path to one number, built from what recursions over time are usually made of."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.small_networks import Members, parameter

_N_DECAYS, _N_WAVES, _N_WALKS = 3, 4, 2
_MEMORY, _N_READOUTS, _WIDTH, _N_STATIC, _N_EMBEDDED = 16, 4, 16, 4, 2
# The recurrent layer works on at most this many steps, each a mean of several, which bounds its time.
_MOST_COARSE_STEPS = 52
_MOST_LEVELS = 32


class FilterBank(nn.Module):
    """Causal linear filters of mixtures of the series: exponential decays and damped waves."""

    def __init__(self, members: int, n_series: int, steps: int, random: Random) -> None:
        super().__init__()

        def spaced(low: float, high: float, n: int) -> Tensor:
            """Logarithms `(members, n)`, interleaved so that the members cover the range together."""
            return (
                torch.linspace(math.log(low), math.log(high), n * members, device=random.device).view(n, -1).T
            )

        self.mix = parameter(members, len(self), n_series, random, 0.15)
        self.mix.data += torch.eye(n_series, device=random.device).repeat(len(self), 1)[: len(self)]
        frequency = spaced(min(6 / steps, 0.5), 1.0, _N_WAVES)
        decay = torch.cat([spaced(0.1 / steps, 0.25, _N_DECAYS), frequency + math.log(0.15)], 1)
        # Each filter's log decay, log frequency and phase.
        self.poles = nn.Parameter(
            torch.stack([decay, functional.pad(frequency, (_N_DECAYS, 0)), 0 * decay], 1)
        )

    def __len__(self) -> int:
        return _N_DECAYS + _N_WAVES

    def forward(self, path: Tensor) -> Tensor:
        """From `(members or 1, n, k, steps)` to `(members, n, filters, steps)`."""
        steps = path.shape[3]
        lag = torch.arange(steps, device=path.device)
        log_decay, log_frequency, phase = self.poles[..., None].unbind(1)
        is_wave = torch.arange(len(self), device=path.device)[:, None] >= _N_DECAYS
        wave = ((log_frequency.exp() * lag + phase) * is_wave).cos()
        kernel = functional.normalize((-log_decay.exp() * lag).clamp(min=-30).exp() * wave, dim=2)
        spectrum = self.mix[:, None] @ torch.view_as_real(torch.fft.rfft(path, 2 * steps)).flatten(3)
        spectrum = torch.view_as_complex(spectrum.unflatten(3, (-1, 2)))
        return torch.fft.irfft(spectrum * torch.fft.rfft(kernel, 2 * steps)[:, None])[..., :steps]


class Lstm(nn.Module):
    """An LSTM for each member, with all its weights in one matrix. On a CPU it is far quicker than a GRU."""

    def __init__(self, members: int, n_in: int, width: int, steps: int, random: Random) -> None:
        super().__init__()
        self.gates = parameter(members, 4 * width, n_in + width + 1, random, 0.9)
        # The units start with memories from one step to the whole path (Tallec and Ollivier).
        span = torch.linspace(0, math.log(steps + 1), width, device=random.device)
        self._start = functional.pad(torch.cat([-span / 2, span + 0.5]), (0, 2 * width))
        # This module only lends its fused kernel, so a list keeps it out of the parameters.
        self._kernel = [nn.LSTM(n_in, width, device="meta")]

    def forward(self, member: int, inputs: Tensor) -> Tensor:
        """From `(steps, n, n_in)` to the states `(steps, n, width)`."""
        columns = self.gates[member].split([inputs.shape[2], len(self._start) // 4, 1], 1)
        from_inputs, from_state, bias = (own.contiguous() for own in columns)
        weights = {"weight_ih_l0": from_inputs, "weight_hh_l0": from_state}
        weights |= {"bias_ih_l0": bias.flatten(), "bias_hh_l0": self._start}
        return torch.func.functional_call(self._kernel[0], weights, inputs)[0]


class SequenceNetworks(Members):
    """A few independent networks from a path to one number.

    A path first passes through linear filters, and through cumulative sums with their running maxima. An
    LSTM then learns the nonlinear state from those and from an embedding of the step. The sums, extremes and
    last values of all these series go through a small dense network.
    """

    def __init__(self, path: Tensor, static: Tensor, effort: float, random: Random) -> None:
        super().__init__()
        (n_series, steps), n_static = path.shape[1:], static.shape[1]
        self.rows_per_chunk = rows_per_chunk(steps, 2**14, 64)
        self.stride = math.ceil(steps / _MOST_COARSE_STEPS)
        members = self.n_members = min(round(2 * max(effort, 1) ** 0.5), 8)
        self.cost = members * (3 + 0.08 * steps + 0.4 * steps / self.stride)
        self.filters = FilterBank(members, n_series, steps, random)
        self.walks = parameter(members, _N_WALKS, n_series + 1, random)
        # A running maximum may count on some dates only, as a ratchet's does.
        self.dates = nn.Parameter(path.new_zeros(members * _N_WALKS, 1, steps))
        self.embedding = nn.Parameter(
            path.new_zeros(members * _N_EMBEDDED, 1, math.ceil(steps / self.stride))
        )
        self.static = parameter(members, _N_STATIC, n_static, random) if n_static else None
        n_derived = len(self.filters) + 2 * _N_WALKS
        n_in = 2 * n_series + n_derived + 1 + _N_EMBEDDED + _N_STATIC * bool(n_static)
        self.lstm = Lstm(members, n_in, _MEMORY, steps // self.stride, random)
        self.readout = parameter(members, _N_READOUTS, n_in + _MEMORY, random)
        self.exposure = parameter(members, _N_READOUTS, _MEMORY + 1, random)
        self.move = parameter(members, _N_READOUTS, n_in, random)
        n_dates = min(max(_MOST_LEVELS // n_series, 2), 8, steps)
        self._level_dates = [steps * (k + 1) // n_dates - 1 for k in range(n_dates)]
        n_pooled = n_dates * n_series + 3 * _N_READOUTS + _MEMORY + n_in + n_derived + n_static
        self.hidden = parameter(members, _WIDTH, n_pooled + 1, random)
        self.last = parameter(members, 1, _WIDTH + n_pooled + 1, random, 0.3)

    def forward(self, path: Tensor, static: Tensor) -> Tensor:
        """From paths `(b, n, k, steps)` and static inputs `(b, n, m)` to `(members, n)`; b may be 1."""
        static, steps = static.expand(self.n_members, -1, -1), path.shape[3]
        filtered = self.filters(path)
        walk = (self.walks[:, None, :, :-1] @ path + self.walks[:, None, :, -1:]).cumsum(3) * (2 / steps**0.5)
        discount = 2 * (2 * self.dates - 2).sigmoid().view(self.n_members, 1, -1, steps)
        drawdown = (walk - discount).cummax(3).values.clamp(min=0) - walk
        peaks = torch.cat([_largest(filtered.abs(), 3) - 2.5, _largest(walk, 3), _largest(drawdown, 3)], 2)

        root = math.sqrt(self.stride)
        shocks = torch.cat([self._coarse(path) * root, (self._coarse(path.square()) - 1) * (root / 1.5)], 2)
        ends = slice((steps - 1) % self.stride, None, self.stride)
        time = torch.linspace(-1.5, 1.5, shocks.shape[3], device=path.device).expand(*walk.shape[:2], 1, -1)
        series = [
            shocks.expand(self.n_members, -1, -1, -1),
            filtered[..., ends],
            walk[..., ends],
            drawdown[..., ends],
            time,
            self.embedding.view(self.n_members, 1, _N_EMBEDDED, -1).expand(*walk.shape[:2], -1, -1),
        ]
        if self.static is not None:
            series.append((static @ self.static.mT)[..., None].expand(-1, -1, -1, time.shape[3]))
        inputs = torch.cat(series, 2).permute(0, 3, 1, 2).contiguous()

        pooled = torch.stack([self._recurrent(member, own) for member, own in enumerate(inputs)])
        # Payments often depend on where each series stands on a few dates, such as maturities.
        levels = path.cumsum(3)[..., self._level_dates].flatten(2).expand(self.n_members, -1, -1) * (
            1.4 / steps**0.5
        )
        pooled = torch.cat([pooled, peaks, levels, static, torch.ones_like(peaks[..., :1])], 2)
        return (torch.cat([functional.silu(pooled @ self.hidden.mT), pooled], 2) @ self.last.mT)[..., 0]

    def _coarse(self, path: Tensor) -> Tensor:
        """Means over `stride` steps, aligned with the path's end."""
        if self.stride == 1:
            return path
        return functional.pad(path, (-path.shape[3] % self.stride, 0)).unflatten(3, (-1, self.stride)).mean(4)

    def _recurrent(self, member: int, inputs: Tensor) -> Tensor:
        """One member's LSTM over `inputs` `(steps, n, channels)`, pooled over time."""
        state = self.lstm(member, inputs)
        direct, remembered = self.readout[member].split([inputs.shape[2], _MEMORY], 1)
        readout = inputs @ direct.T + state @ remembered.T
        # Gains and losses are often a sum of what is held times how it moves.
        exposure = functional.linear(state, self.exposure[member, :, :-1], self.exposure[member, :, -1])
        gains = exposure * (inputs @ self.move[member].T)
        total = torch.cat([readout.sum(0), gains.sum(0)], 1) * (0.5 / math.sqrt(len(inputs)))
        return torch.cat([total, _largest(readout, 0), state[-1], inputs[-1]], 1)


def _largest(values: Tensor, dim: int) -> Tensor:
    # Finding the place of the maximum is slow, and pays only for a gradient.
    return values.max(dim).values if values.requires_grad else values.amax(dim)
