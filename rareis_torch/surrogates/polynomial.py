"""A sparse polynomial in all the features, grown one factor at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import LARGEST_SCALED_LOSS, Forecast, Surrogate, TrainingSet
from rareis_torch.surrogates.features import (
    FeatureBlock,
    Features,
    continuous_scores,
    count_indicators,
    group_extremes,
    group_sums,
    physical_values,
)
from rareis_torch.surrogates.term_selection import EXACT, select_terms

Term = tuple[int, ...]

MAIN_BLOCKS = (group_sums, continuous_scores, physical_values)
_MINOR_BLOCKS = (count_indicators, group_extremes)
_N_FOLDS = 6
_MOST_SWEEPS = 8
_MOST_PARENTS = 256
_NEW_TERMS_PER_SWEEP = 100
_MOST_PRODUCTS = 160
# Within products, factors are cut at this multiple of their largest value in the data. Otherwise a negligible
# power of a heavy-tailed input explodes beyond the data, and draws every call there.
_FARTHEST_EXTRAPOLATION = 10


class Polynomial(Surrogate):
    """Each term is a product of up to `degree` factors, which are the columns of the feature blocks.

    The scaled loss is fitted without a further transform, so that a formula stays exact, but weighs errors
    relative to the distance from the threshold.

    Args:
        degree: The most factors in one term.
        blocks: The feature blocks whose columns are all tried as linear terms. Indicators of counts and the
            extremes of like inputs are always added, but must explain more to be kept.
    """

    def __init__(self, degree: int = 6, blocks: Sequence[FeatureBlock] = MAIN_BLOCKS) -> None:
        # A user's own block may leave torch.
        self._has_autograd = set(blocks) <= set(MAIN_BLOCKS)
        self.degree, self._blocks = degree, (*blocks, *_MINOR_BLOCKS)
        self.name = "linear" if degree == 1 else "polynomial"
        self.terms: list[Term] = [()]

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        blocks = [data.features[block].float() for block in self._blocks]
        self._widths = [block.shape[1] for block in blocks]
        factors = torch.cat(blocks, 1).T.double().contiguous()
        root_weight = (data.relevance / (data.bandwidth**2 + data.scaled_loss**2)).sqrt()
        root_weight /= root_weight.max()
        target = data.scaled_loss * root_weight
        self.terms = self._grown_terms(factors, root_weight, target, float(data.relevance.sum()))

        design = _products(factors, self.terms)
        folds = data.folds(_N_FOLDS)
        coefficients = _cross_fitted(design * root_weight, target, folds)
        self._compile(coefficients.float(), factors.abs().amax(1).float())
        return (coefficients[1:] @ design * folds).sum(0)

    def predict(self, features: Features) -> Forecast:
        members = self._constant.expand(-1, len(features)).clone()
        for block, coefficient in self._linear:
            members.addmm_(coefficient, features[block].float().T)
        if self._factor_blocks:
            columns = [features[block].float().index_select(1, rows).T for block, rows in self._factor_blocks]
            factors = torch.cat([torch.ones_like(members[:1]), *columns]).clamp_(-self._reach, self._reach)
            products = factors.index_select(0, self._factor_rows[0])
            for factor in self._factor_rows[1:]:
                products[: len(factor)] *= factors.index_select(0, factor)
            # A product can overflow float32 while its term is negligible.
            members.addmm_(self._product_coefficient, products.nan_to_num_(0.0))
        members.nan_to_num_(0.0).clamp_(-LARGEST_SCALED_LOSS, LARGEST_SCALED_LOSS)
        return Forecast(members[0], (members[1:] - members[0]).detach().square_().sum(0).sqrt_())

    def _grown_terms(
        self, factors: Tensor, root_weight: Tensor, target: Tensor, n_points: float
    ) -> list[Term]:
        n_factors = len(factors)
        singles: list[Term] = [(j,) for j in range(n_factors)]
        n_plain = sum(self._widths[: -len(_MINOR_BLOCKS)])
        most = max(min(int(0.6 * n_points), n_plain + _MOST_PRODUCTS), 2)
        terms: list[Term] = [()]
        new = singles[:n_plain]
        best = math.inf
        for sweep in range(_MOST_SWEEPS):
            candidates = list(dict.fromkeys([*terms, *new]))
            columns = _unit(torch.cat([_products(factors, candidates) * root_weight, target[None]]))
            gram = (columns @ columns.T).cpu().numpy()
            penalty = np.array([_penalty(term, n_plain, n_factors, n_points) for term in candidates])
            chosen = select_terms(gram, penalty, max(n_points, most + 2), most, len(terms))
            terms = [candidates[j] for j in chosen]
            solution = np.linalg.solve(
                gram[np.ix_(chosen, chosen)] + 1e-14 * np.eye(len(chosen)), gram[chosen, -1]
            )
            residual = columns[-1] - columns.new_tensor(solution) @ columns[chosen.tolist()]
            unexplained = float(residual.square().sum())
            if unexplained < 10 * EXACT or self.degree == 1 or (sweep > 1 and unexplained > 0.93 * best):
                break
            best = min(best, unexplained)
            new = self._promising_terms(terms, singles, factors, root_weight, residual)
            new += self.terms if sweep == 0 else []
            new += singles if n_factors <= 2 * _MOST_PARENTS else []
        return terms

    def _promising_terms(
        self, terms: list[Term], singles: list[Term], factors: Tensor, root_weight: Tensor, residual: Tensor
    ) -> list[Term]:
        """Terms, parts of terms and factors, each times one more factor, that best match the residual."""
        factors32 = factors.float().clamp(-1e4, 1e4)
        weight = root_weight.float()
        residual32 = residual.float()
        if len(singles) > _MOST_PARENTS:
            # A factor in a missing product shows in the residual's size, even where not in its sign.
            size = (
                _unit((factors32 * weight).square() - (factors32 * weight).square().mean(1, keepdim=True))
                @ residual32**2
            )
            singles = [singles[j] for j in size.topk(_MOST_PARENTS // 2).indices.tolist()]
        products = [term for term in terms if len(term) > 1]
        parts = [term[:k] + term[k + 1 :] for term in products for k in range(len(term))]
        parents = [
            term for term in dict.fromkeys([(), *products, *singles, *parts]) if len(term) < self.degree
        ]
        columns = _unit(_products(factors, parents) * root_weight).float()
        match = ((columns * residual32) @ factors32.T).square() / (
            columns.square() @ factors32.square().T + 1e-30
        )
        best = match.flatten().topk(min(_NEW_TERMS_PER_SWEEP, match.numel())).indices.tolist()
        children = [tuple(sorted((*parents[k // len(factors)], k % len(factors)))) for k in best]
        return children + parts[:_NEW_TERMS_PER_SWEEP]

    def _compile(self, coefficients: Tensor, largest_factors: Tensor) -> None:
        """Lay the terms out so that prediction touches only the feature blocks that they use."""
        starts = np.cumsum([0, *self._widths]).tolist()
        device = coefficients.device
        dense = coefficients.new_zeros(len(coefficients), starts[-1] + 1)
        plain = [k for k, term in enumerate(self.terms) if len(term) < 2]
        dense[:, [self.terms[k][0] if self.terms[k] else -1 for k in plain]] = coefficients[:, plain]
        products = sorted(set(range(len(self.terms))) - set(plain), key=lambda k: -len(self.terms[k]))
        used = sorted({j for k in products for j in self.terms[k]})
        self._constant, self._product_coefficient = dense[:, -1:], coefficients[:, products]
        self._linear, self._factor_blocks = [], []
        for block, start, stop in zip(self._blocks, starts, starts[1:], strict=False):
            if dense[:, start:stop].any():
                self._linear.append((block, dense[:, start:stop].contiguous()))
            if rows := [j - start for j in used if start <= j < stop]:
                self._factor_blocks.append((block, torch.tensor(rows, device=device)))
        largest = torch.cat([largest_factors.new_ones(1), largest_factors[used]])
        self._reach = _FARTHEST_EXTRAPOLATION * largest[:, None].clamp(min=1)
        row_of = {j: row for row, j in enumerate(used, 1)}
        self._factor_rows = [
            torch.tensor(
                [row_of[self.terms[k][place]] for k in products if place < len(self.terms[k])], device=device
            )
            for place in range(max(map(len, self.terms)) if products else 0)
        ]
        self.cost = 0.02 + 0.001 * sum(map(len, self.terms))


def _penalty(term: Term, n_plain: int, n_factors: int, n_points: float) -> float:
    """The deviance that a term must gain. The more rivals it was picked from, the more."""
    rivals = math.log(n_factors + 1)
    if len(term) < 2 and term < (n_plain,):
        return 1 + 2 * rivals * min(n_plain / n_points, 1)
    return 2 + 1.5 * rivals * min(len(term), 3)


def _products(factors: Tensor, terms: list[Term]) -> Tensor:
    """The terms' values `(len(terms), n)` from the factors' `(n_factors, n)`."""
    values = factors.new_ones(len(terms), factors.shape[1])
    for place in range(max(map(len, terms))):
        rows = [k for k, term in enumerate(terms) if place < len(term)]
        values[rows] *= factors[[terms[k][place] for k in rows]]
    return values


def _unit(rows: Tensor) -> Tensor:
    return rows / rows.norm(dim=1, keepdim=True).clamp(min=1e-30)


def _cross_fitted(design: Tensor, target: Tensor, folds: Tensor) -> Tensor:
    """Least-squares coefficients `(1 + n_folds, terms)`: from all the points, then without each fold."""
    length = design.norm(dim=1).clamp(min=1e-30)
    design = design / length[:, None]
    gram, overlap = design @ design.T, design @ target
    gram.diagonal().add_(1e-13)
    solutions = [torch.linalg.solve(gram, overlap)]
    for fold in folds:
        held = design[:, fold]
        solutions.append(torch.linalg.solve(gram - held @ held.T, overlap - held @ target[fold]))
    return torch.stack(solutions) / length
