"""The Gaussian process's hand-written algebra, against autograd, scikit-learn and refits."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

from rareis_torch.surrogates.gaussian_process import GaussianProcess, _deviance, _matern

from support.helpers import features_at, stream, training_set


def minus_log_likelihood(log_settings, points, target, noise_shapes):
    """Of the unwarped target, with the best amplitude, written plainly."""
    rates, noises, width = log_settings.exp().split([points.shape[1], 3, 1])
    distance = (((points[:, None] - points) * rates).square().sum(2) + 1e-30).sqrt()
    kernel = (1 + distance + distance**2 / 3) * (-distance).exp() + (noise_shapes @ noises).diag()
    warped = (target / width).asinh()
    warped = warped - warped.mean()
    amplitude = warped @ torch.linalg.solve(kernel, warped) / len(points)
    normal = torch.distributions.MultivariateNormal(torch.zeros_like(warped), amplitude * kernel)
    return -normal.log_prob(warped) + 0.5 * (width**2 + target**2).log().sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_deviance_and_its_gradient_are_those_of_autograd(seed):
    random, n = stream(seed), 24
    points, shapes = random.normal(n, 4).double(), random.uniform(n, 3).double()
    target = 5 * points[:, 0] * points[:, 1].exp()
    log_settings = (random.normal(8).double() - 1).requires_grad_()
    expected = minus_log_likelihood(log_settings, points, target, shapes)
    value, gradient = _deviance(log_settings.detach().exp(), points, target, shapes)
    assert value + n / 2 * (1 + np.log(2 * np.pi)) == pytest.approx(expected.item(), rel=1e-7)
    assert torch.allclose(gradient, torch.autograd.grad(expected, log_settings)[0], rtol=1e-6, atol=1e-7)


def test_the_kernel_is_matern_five_halves():
    points = stream().normal(20, 3).double()
    expected = Matern(length_scale=5**0.5, nu=2.5)(points.numpy())
    assert _matern(torch.cdist(points, points)).numpy() == pytest.approx(expected)


def test_leave_one_out_predictions_are_those_of_refits(monkeypatch):
    z = stream().normal(30, 2)
    target = (3 * z[:, 0].sin() + z[:, 1] ** 2).double()
    rates, noise, width = np.array([0.7, 0.4]), 1e-3, 2.0
    settings = np.log([*rates, noise, 1e-300, 1e-300, width])
    monkeypatch.setattr(GaussianProcess, "_tuned", lambda *_: settings)
    found = GaussianProcess().fit(training_set(z, target), stream())

    kernel = Matern(length_scale=5**0.5 / rates, nu=2.5)(z.double().numpy()) + noise * np.eye(30)
    warped = np.arcsinh(target.numpy() / width)
    for left_out in range(30):
        rest = np.arange(30) != left_out
        weights = np.linalg.solve(kernel[rest][:, rest], warped[rest] - warped.mean())
        expected = width * np.sinh(warped.mean() + kernel[left_out, rest] @ weights)
        assert found[left_out].item() == pytest.approx(expected, abs=1e-6)


def test_a_smooth_loss_is_learnt_and_the_spread_grows_away_from_the_calls():
    def loss(z):
        return 3 * (z[:, 0] + z[:, 1]).sin() + z[:, 0]

    random, process = stream(), GaussianProcess()
    z, fresh = random.normal(150, 3), 0.7 * random.normal(500, 3)
    process.fit(training_set(z, loss(z)), random)
    near, far = process.predict(features_at(fresh)), process.predict(features_at(fresh + 4))
    assert (near.mean - loss(fresh)).abs().mean() < 0.01
    assert far.spread.median() > 30 * near.spread.median()


@pytest.mark.parametrize("seed", range(3))
def test_a_very_smooth_loss_is_predicted_as_well_as_its_cross_validation_says(seed):
    def loss(z):
        return 4 * z[:, 1].double() - 30 * z[:, 0].double() ** 4

    random, process = stream(seed), GaussianProcess()
    z, fresh = random.normal(500, 2), 0.5 * random.normal(500, 2)
    stated = (process.fit(training_set(z, loss(z)), random) - loss(z)).abs().median()
    assert (process.predict(features_at(fresh)).mean - loss(fresh)).abs().median() < 2 * stated
