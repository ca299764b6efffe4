"""What surrogates see of a fixed set's scenarios: their shocks, coarse enough to learn from."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch.inputs import Inputs, Scenarios, TimeSeries
from rareis_torch.inputs.shocks import Shocks, guessed_series
from rareis_torch.surrogates.features import FeatureMap, Features, physical_values
from rareis_torch.surrogates.paths import FEWEST_STEPS

# A few hundred calls cannot teach more, so longer paths are summed over several steps.
_MOST_PATH_VALUES = 512
# A series of which the earlier ones leave less variance than this, as along a yield curve, adds nothing.
_LEAST_OWN_VARIANCE = 1e-3


class ScenarioFeatureMap(FeatureMap):
    """Builds `Features` for rows of a set. `inputs` are standard normals that stand in for its shocks.

    The points that it takes are row numbers `(n, 1)`, since no map leads from shocks back to scenarios.
    """

    def __init__(self, scenarios: Scenarios, device: torch.device) -> None:
        typical = scenarios.typical()
        series = scenarios.series or guessed_series(typical)
        is_guessed = series and not scenarios.series
        shocks = Shocks.fitted(typical, scenarios.random_columns, series) if is_guessed else scenarios.shocks
        place = {column: j for j, column in enumerate(scenarios.random_columns)}
        paths = [steps for own in series.values() if (steps := [place[j] for j in own if j in place])]
        reduction = _Reduction(shocks(typical), paths)
        super().__init__(reduction.stand_in(), device)

        self.scenarios, n_rows = scenarios, rows_per_chunk(len(scenarios), 2**21)
        self._z = torch.empty(scenarios.n_scenarios, self.n_inputs, dtype=torch.float32, device=device)
        for start in range(0, scenarios.n_scenarios, n_rows):
            chunk = reduction(shocks(scenarios.values[start : start + n_rows]))
            self._z[start : start + n_rows] = torch.from_numpy(chunk)
        curved, self._n_static = sorted(shocks.knots), len(reduction.static)
        self.curved = self.random_columns[np.searchsorted(reduction.static, curved).tolist()]
        self._curved_columns = shocks.columns[curved]
        low, self._median, high = np.quantile(typical[:, self._curved_columns], [0.067, 0.5, 0.933], axis=0)
        self._scale = np.where(
            high > low, (high - low) / 3, np.ptp(typical[:, self._curved_columns], axis=0) + 1e-300
        )

    def extremeness(self, rows: Tensor) -> Tensor:
        """How far out `(n,)` these rows lie, in their static columns and their paths' slow movements."""
        basis = torch.eye(self.n_inputs, device=rows.device)[:, : self._n_static]
        for own in self.inputs.series.values():
            time = (torch.arange(len(own), device=rows.device) + 0.5) / len(own)
            waves = (math.pi * time[:, None] * torch.arange(min(len(own), 3), device=rows.device)).cos()
            columns = basis.new_zeros(self.n_inputs, waves.shape[1])
            columns[own] = torch.nn.functional.normalize(waves, dim=0)
            basis = torch.cat([basis, columns], 1)
        return (self._z @ basis).square_().sum(1)[rows]

    def __call__(self, z: Tensor) -> Features:
        if z.is_floating_point():
            # These are made-up shocks, on which a user's own surrogate is tried out.
            return _with_physical(Features(self, z), z[:, self.curved])
        features = ScenarioFeatures(self, self._z[z[:, 0]], z[:, 0])
        values = self.scenarios.values[z.cpu().numpy(), self._curved_columns]
        physical = ((values - self._median) / self._scale).clip(-1e9, 1e9)
        return _with_physical(features, torch.from_numpy(physical).to(features.z))


class ScenarioFeatures(Features):
    """`rows` `(n,)` are those of the set."""

    def __init__(self, feature_map: ScenarioFeatureMap, z: Tensor, rows: Tensor) -> None:
        super().__init__(feature_map, z)
        self.rows, self._values = rows, feature_map.scenarios.values

    @property
    def x(self) -> Tensor:
        return torch.from_numpy(self._values[self.rows.cpu().numpy()]).to(self.z.device)


def _with_physical(features: Features, physical: Tensor) -> Features:
    features.blocks[physical_values] = physical
    return features


class _Reduction:
    """Keeps the static columns, and then the paths: decorrelated, and summed over `stride` steps."""

    def __init__(self, shocks: np.ndarray, paths: list[list[int]]) -> None:
        self.static = np.setdiff1d(np.arange(shocks.shape[1]), [j for steps in paths for j in steps])
        # Series of one length are mixed with each other.
        self._groups = [
            np.array([own for own in paths if len(own) == n]).T for n in sorted(set(map(len, paths)))
        ]
        self._mixes = [_decorrelating(shocks[:, group].reshape(-1, group.shape[1])) for group in self._groups]
        size = sum(len(group) * mix.shape[1] for group, mix in zip(self._groups, self._mixes, strict=True))
        self._starts = [
            np.arange(
                0, len(group), max(min(math.ceil(size / _MOST_PATH_VALUES), len(group) // FEWEST_STEPS), 1)
            )
            for group in self._groups
        ]

    def stand_in(self) -> Inputs:
        # Each series gets a mean of its own, so that sums over like inputs keep the series apart.
        paths = [
            TimeSeries([stats.norm(1 + k + number / 1000) for k in range(mix.shape[1])], steps=len(starts))
            for number, (mix, starts) in enumerate(zip(self._mixes, self._starts, strict=True))
        ]
        return Inputs([stats.norm()] * len(self.static) + paths)

    def __call__(self, shocks: np.ndarray) -> np.ndarray:
        columns = [shocks[:, self.static]]
        for group, mix, starts in zip(self._groups, self._mixes, self._starts, strict=True):
            root = np.sqrt(np.diff(starts, append=len(group)))[:, None]
            columns.append(
                (np.add.reduceat(shocks[:, group], starts, axis=1) @ mix / root).reshape(len(shocks), -1)
            )
        return np.hstack(columns, dtype=np.float32)


def _decorrelating(shocks: np.ndarray) -> np.ndarray:
    """A matrix `(k, r)` that leaves of each series of `(n, k)` what the earlier ones do not explain."""
    covariance = shocks.T.astype(float) @ shocks / len(shocks)
    mix = np.zeros((len(covariance), 0))
    for column in np.eye(len(covariance)):
        own = column - mix @ (mix.T @ covariance @ column)
        if (variance := own @ covariance @ own) > _LEAST_OWN_VARIANCE:
            mix = np.column_stack([mix, own / math.sqrt(variance)])
    return mix if mix.size else np.eye(len(covariance), 1)
