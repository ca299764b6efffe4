"""A Matérn 5/2 Gaussian process on a warped loss, for few calls and few inputs that matter."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import Forecast, Surrogate, TrainingSet, unwarp
from rareis_torch.surrogates.features import Features, light_tailed

_MOST_CENTRES = 600
_MOST_TUNING_POINTS = 220
_N_FOLDS = 7
_N_NOISES = 3
_SUSPECT_NOISE = -9.0


class GaussianProcess(Surrogate):
    """Marginal likelihood sets a length for each feature, the warp, and three kinds of noise.

    One noise is constant, one grows with the distance from the threshold, and one lies on points too
    far out to matter. The last two let kinks that are irrelevant to the answer pass as noise.
    """

    name = "gaussian_process"
    _has_autograd = True

    def __init__(self) -> None:
        self._log_settings: np.ndarray | None = None

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        points = data.features[light_tailed].double()
        remote = (data.scaled_loss / data.bandwidth).asinh() ** 2
        noise_shapes = torch.stack([torch.ones_like(remote), remote, (1 - data.relevance) ** 2], 1)
        rows = data.most_useful(_MOST_CENTRES, random)
        tuning = rows[
            torch.arange(min(len(rows), _MOST_TUNING_POINTS), device=rows.device)
            * len(rows)
            // min(len(rows), _MOST_TUNING_POINTS)
        ]
        settings = points.new_tensor(
            self._tuned(points[tuning], data.scaled_loss[tuning], noise_shapes[tuning], data.bandwidth)
        ).exp()
        self._rates = settings[: -1 - _N_NOISES]
        noises = settings[-1 - _N_NOISES : -1]
        self._width = float(settings[-1])

        centres = points[rows] * self._rates
        warped = (data.scaled_loss[rows] / self._width).asinh()
        self._offset = float(warped.mean())
        factor = _cholesky(_matern(torch.cdist(centres, centres)), noise_shapes[rows] @ noises)
        inverse = torch.cholesky_inverse(factor)
        # A smooth loss makes the kernel nearly singular, and a product with its inverse then fits no call.
        alpha = torch.cholesky_solve((warped - self._offset)[:, None], factor)[:, 0]
        # How the weights change when each fold is left out, by the block inverse.
        folds = [fold for fold in data.folds(_N_FOLDS)[:, rows] if fold.any()]
        changes = [
            inverse[:, fold] @ torch.linalg.solve(inverse[fold][:, fold], alpha[fold]) for fold in folds
        ]
        left_out = alpha / inverse.diagonal()
        # Float32 is twice as fast, and will do unless the weights cancel to within its rounding.
        dtype = torch.float32 if 1e-5 * alpha.norm() < left_out.abs().median() else torch.float64
        self._weights = torch.stack([alpha, *changes], 1).to(dtype)
        self._centres = torch.cat(
            [-2 * centres, torch.ones_like(centres[:, :1]), centres.square().sum(1, True)], 1
        ).T.to(dtype)
        self.cost = len(rows) * (0.0012 if dtype == torch.float32 else 0.003)

        cross_validated = self.predict(data.features).mean.double()
        cross_validated[rows] = unwarp(warped - left_out, self._width)
        return cross_validated

    def predict(self, features: Features) -> Forecast:
        points = features[light_tailed].to(self._centres.dtype) * self._rates.to(self._centres.dtype)
        points = torch.cat([points, points.square().sum(1, True), torch.ones_like(points[:, :1])], 1)
        n_rows, fixed = rows_per_chunk(len(self._weights), 2**17), points.detach()
        values = in_chunks(
            lambda chunk: _matern(self._distances(chunk)) @ self._weights, n_rows, fixed
        ).float()
        mean = values[:, 0] + self._offset
        if points.requires_grad:
            # Autograd gets the slope in closed form, since it would keep every kernel matrix.
            mean = mean + ((points - fixed) * in_chunks(self._slope, n_rows, fixed)).sum(1).float()
        return Forecast(mean, values[:, 1:].norm(dim=1)).unwarped(self._width)

    def _distances(self, points: Tensor) -> Tensor:
        return (points @ self._centres).clamp_(min=0).sqrt_()

    def _slope(self, points: Tensor) -> Tensor:
        """The mean's gradient in the columns of `points`, in which squared distances are linear."""
        distance = self._distances(points).clamp_(max=40)
        return (distance + 1).mul_(distance.neg_().exp_()) @ (self._centres * self._weights[:, 0] / -6).T

    def _tuned(
        self, points: Tensor, scaled_loss: Tensor, noise_shapes: Tensor, bandwidth: float
    ) -> np.ndarray:
        dim = points.shape[1]
        usual_rate = math.log(0.4 / math.sqrt(dim))
        fresh = np.array([usual_rate] * dim + [-9.0] * _N_NOISES + [math.log(3 * bandwidth)])
        bounds = (
            [(usual_rate - 7, 2.0)] * dim + [(-23.0, 2.0)] * _N_NOISES + [(0.0, math.log(1e3 * bandwidth))]
        )

        def objective(log_settings: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _deviance(
                points.new_tensor(log_settings).exp(), points, scaled_loss, noise_shapes
            )
            # A weak prior holds the lengths that the data say nothing about.
            pull = np.append(log_settings[:dim] - usual_rate, np.zeros(_N_NOISES + 1)) / 9
            return (value + 4.5 * float(pull @ pull)) / len(points), (gradient.cpu().numpy() + pull) / len(
                points
            )

        def descend(start: np.ndarray, steps: int) -> optimize.OptimizeResult:
            options = {"maxfun": steps, "ftol": 1e-4}
            return optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )

        if self._log_settings is None:
            found = descend(fresh, 40)
        else:
            found = descend(
                np.append(self._log_settings[:-1], self._log_settings[-1] + math.log(bandwidth)), 22
            )
        if found.x[dim : dim + 2].max() > _SUSPECT_NOISE and dim <= 12:
            # A wavy loss can pass for a smooth one plus noise. Short lengths lead to the other reading.
            fresh[:dim] += 2
            found = min(found, descend(fresh, 25), key=lambda result: result.fun)
        best = found.x
        self._log_settings = np.append(best[:-1], best[-1] - math.log(bandwidth))
        return best


def _matern(distance: Tensor) -> Tensor:
    """The kernel, overwriting `distance`."""
    polynomial = torch.addcmul(distance, distance, distance, value=1 / 3).add_(1)
    return distance.clamp_(max=40).neg_().exp_().mul_(polynomial)


def _cholesky(kernel: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of the kernel plus noise, with jitter if it needs any."""
    for jitter in (1e-11, 1e-8, 1e-5, 1e-2):
        factor, failed = torch.linalg.cholesky_ex(kernel + (noise + jitter).diag())
        if not failed:
            break
    return factor


def _deviance(
    settings: Tensor, points: Tensor, scaled_loss: Tensor, noise_shapes: Tensor
) -> tuple[float, Tensor]:
    """Minus the log marginal likelihood, the amplitude profiled out, and its gradient in log settings."""
    rates, noises, width = settings[: -1 - _N_NOISES], settings[-1 - _N_NOISES : -1], settings[-1]
    points = points * rates
    distance = torch.cdist(points, points)
    decay = (-distance.clamp(max=40)).exp()
    factor = _cholesky((1 + distance + distance**2 / 3) * decay, noise_shapes @ noises)
    inverse, half_log_det = torch.cholesky_inverse(factor), factor.diagonal().log().sum()
    warped = (scaled_loss / width).asinh()
    warped = warped - warped.mean()
    alpha = inverse @ warped
    amplitude = (warped @ alpha / len(points)).clamp(min=1e-200)
    stretch = width**2 + scaled_loss**2
    value = 0.5 * len(points) * amplitude.log() + half_log_det + 0.5 * stretch.log().sum()

    sensitivity = 0.5 * inverse.addr_(alpha, alpha / amplitude, alpha=-1)
    by_noise = sensitivity.diagonal() @ noise_shapes * noises
    pairs = sensitivity * decay * (1 + distance) / -3
    by_rate = 2 * (pairs.sum(1) @ points**2 - (points * (pairs @ points)).sum(0))
    slope = -scaled_loss / stretch.sqrt()
    by_width = alpha @ (slope - slope.mean()) / amplitude + (width**2 / stretch).sum()
    return float(value), torch.cat([by_rate, by_noise, by_width[None]])
