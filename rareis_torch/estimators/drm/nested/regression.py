"""A proxy of the conditional mean: Bayesian least squares on noisy means, with many more terms than it needs.

The other surrogates weigh or warp the losses, which would turn skewed inner noise into bias. Here the terms
come in groups, and the marginal likelihood sets each group's prior variance (MacKay, "Bayesian
interpolation"), so a group that the noise hides is switched off.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random

Terms = Callable[[Tensor], Tensor]

_MOST_TERMS_PER_GROUP = 192
_MOST_CROSSED_INPUTS = 16
_UPDATES = 20


@dataclass(frozen=True)
class Regression:
    """A posterior over the coefficients of some groups of terms.

    Attributes:
        coefficients: Their means `(p,)`.
        root: A square root `(p, p)` of their covariance.
    """

    groups: Sequence[Terms]
    centre: Tensor
    offset: float
    coefficients: Tensor
    root: Tensor

    @classmethod
    def fitted(cls, groups: Sequence[Terms], x: Tensor, loss: Tensor, variance: Tensor) -> Regression:
        """For inputs `(n, d)`, and losses `(n,)` whose errors have about these variances `(n,)`."""
        weight = 1 / variance
        blocks = [terms(x).double() for terms in groups]
        design = torch.cat(blocks, 1)
        centre, offset = weight @ design / weight.sum(), float(weight @ loss / weight.sum())
        design, target = (design - centre) * weight.sqrt()[:, None], (loss - offset) * weight.sqrt()
        group = torch.cat(
            [torch.full((block.shape[1],), k, device=x.device) for k, block in enumerate(blocks)]
        )
        is_kept, coefficients, root = _evidence_fit(design, target, group)
        kept = [terms for k, terms in enumerate(groups) if is_kept[group == k].any()]
        return cls(kept, centre[is_kept].float(), offset, coefficients.float(), root.float())

    def __call__(self, x: Tensor) -> Tensor:
        """The posterior mean `(n,)` at inputs `(n, d)`."""
        return self._design(x) @ self.coefficients + self.offset

    def errors(self, x: Tensor, n_draws: int, random: Random) -> Tensor:
        """Posterior draws `(n, n_draws)` of the error at inputs `(n, d)`, but for that of the offset."""
        return self._design(x) @ (self.root @ random.normal(len(self.root), n_draws))

    def _design(self, x: Tensor) -> Tensor:
        return torch.cat([terms(x) for terms in self.groups], 1) - self.centre


def fit_regression(x: Tensor, loss: Tensor, variance: Tensor, random: Random) -> Regression:
    """Fit a quadratic, and then richer terms along its prediction and in the inputs that it found to matter.

    Args:
        x: Standardised inputs `(n, d)`, float32.
        loss, variance: Losses `(n,)` of a size near 1 and the variances `(n,)` of their errors, float64.
    """
    d = x.shape[1]
    first = Regression.fitted(
        [_linear, _squares, *[_products(torch.arange(d, device=x.device))] * (1 < d <= _MOST_CROSSED_INPUTS)],
        x,
        loss,
        variance,
    )
    relevance = _relevance(first, x, random)
    strongest = relevance.topk(min(d, _MOST_CROSSED_INPUTS)).indices
    predicted = first(x)
    centre, scale = predicted.mean(), predicted.std().clamp(min=1e-12)

    def index(x: Tensor) -> Tensor:
        return ((first(x) - centre) / scale)[:, None]

    # The prediction itself has seen these losses, so as a term it would seem to explain them for free.
    known = index(x)
    index_knots = known[:, 0].quantile(torch.linspace(0.04, 0.96, 12, device=x.device))
    trend = known.T @ _hinges(known - index_knots, 0.3) / len(x)

    def bends(x: Tensor) -> Tensor:
        own = index(x)
        return _hinges(own - index_knots, 0.3) - own * trend

    n_knots = min(_MOST_TERMS_PER_GROUP // 2 // len(strongest), 32)
    own_knots = x[:, strongest].quantile(torch.linspace(0.03, 0.97, n_knots, device=x.device), 0)
    directions = torch.nn.functional.normalize(
        random.normal(d, _MOST_TERMS_PER_GROUP) * relevance[:, None], dim=0
    )
    shifts = (x[random.integers(len(x), _MOST_TERMS_PER_GROUP).long()] * directions.T).sum(1)

    groups: list[Terms] = [
        _linear,
        lambda x: x * relevance,
        lambda x: _squares(x) * relevance,
        bends,
        lambda x: (_hinges(x[:, None, strongest] - own_knots, 2 / n_knots) * relevance[strongest]).flatten(1),
        lambda x: _hinges(x @ directions - shifts, 1.0),
    ]
    if d > 1:
        groups += [
            _products(strongest, relevance[strongest].sqrt()),
            lambda x: index(x).clamp(-3, 3) * x * relevance,
            lambda x: _hinges(x @ directions - shifts, 0.05),
        ]
    return Regression.fitted(groups, x, loss, variance)


def _linear(x: Tensor) -> Tensor:
    return x


def _squares(x: Tensor) -> Tensor:
    return x.square()


def _products(columns: Tensor, scale: Tensor | float = 1.0) -> Terms:
    first, second = torch.triu_indices(len(columns), len(columns), 1, device=columns.device)

    def terms(x: Tensor) -> Tensor:
        own = x[:, columns] * scale
        return own.index_select(1, first) * own.index_select(1, second)

    return terms


def _hinges(distance: Tensor, width: float) -> Tensor:
    """The size of `distance`, with its kink rounded over `width`."""
    return distance.square().add_(width**2).sqrt_()


def _relevance(fit: Regression, x: Tensor, random: Random) -> Tensor:
    """The root mean square `(d,)` of each input's slope, over the largest. None is ruled out."""
    with torch.enable_grad():
        points = x[:: math.ceil(len(x) / 512)].clone().requires_grad_()
        slopes = torch.autograd.grad(fit(points).sum(), points)[0].square().mean(0).sqrt()
    return (slopes / slopes.max().clamp(min=1e-30)).hypot(slopes.new_tensor(0.3 / math.sqrt(x.shape[1])))


def _evidence_fit(design: Tensor, target: Tensor, group: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which terms `(p,)` stay, and their coefficients' posterior mean and root covariance."""
    n_groups, n = int(group[-1]) + 1, len(target)
    gram, overlap, total = design.T @ design, design.T @ target, float(target @ target)

    def group_sums(values: Tensor, kept: Tensor) -> Tensor:
        return values.new_zeros(n_groups).index_add_(0, group[kept], values)

    is_kept = torch.ones_like(group, dtype=torch.bool)
    size = group_sums(gram.diagonal(), is_kept).clamp(min=1e-30)
    prior, noise = (total + 1) / n_groups / size, 1.0
    for update in range(_UPDATES + 1):
        own, deviation = gram[is_kept][:, is_kept], prior[group[is_kept]].sqrt()
        precision = own * torch.outer(deviation, deviation) / noise
        precision.diagonal().mul_(1 + 1e-10).add_(1)
        factor = torch.linalg.cholesky(precision)
        root = torch.linalg.solve_triangular(
            factor, torch.eye(len(own), dtype=own.dtype, device=own.device), upper=False
        ).T
        white = root @ (root.T @ (deviation * overlap[is_kept] / noise))
        coefficients = deviation * white
        if update == _UPDATES:
            break
        freedom = group_sums(1 - root.square().sum(1), is_kept)
        prior = prior * (group_sums(white.square(), is_kept) / freedom.clamp(min=1e-12)).clamp(0.01, 100)
        residual = total - float(coefficients @ (2 * overlap[is_kept] - own @ coefficients))
        noise = max(residual, 1e-10 * total, 1e-30) / max(n - 1 - float(freedom.sum()), 1.0)
        # The linear terms always stay, so that a proxy is left.
        is_kept = is_kept & ((freedom > 0.02) | (update < 3))[group] | (group == 0)
    return is_kept, coefficients, deviation[:, None] * root
