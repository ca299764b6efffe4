"""OpenTURNS's distributions as inputs. Whoever has one has imported OpenTURNS, so we never do."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, special, stats
from torch import Tensor

from rareis_torch.inputs.adapters import listed_distribution
from rareis_torch.inputs.copulas import Copula, GaussianCopula, StudentCopula
from rareis_torch.inputs.curves import TensorFn
from rareis_torch.inputs.gumbel import GumbelCopula
from rareis_torch.inputs.integrated import ArrayFn
from rareis_torch.inputs.univariate import Univariate

# OpenTURNS's copulas work on probabilities, whose digits run out here.
_LARGEST_SCORE = 8.0
_DIFFERENCE_STEP = 1e-3


def is_openturns(value: Any) -> bool:
    ot = sys.modules.get("openturns")
    if ot is None:
        return False
    kinds = ot.Distribution, ot.DistributionImplementation, ot.DistributionParametersImplementation
    return isinstance(value, kinds)


def own_name(distribution: Any) -> str | None:
    """The description of a univariate distribution, unless it is the default one."""
    if not is_openturns(distribution) or not hasattr(distribution, "getDimension"):
        return None
    return None if (name := distribution.getDescription()[0]) in ("", "X0") else name


def marginals_and_copula(joint: Any) -> tuple[dict[str, Any], Copula | None]:
    joint = _concrete(joint)
    names = list(joint.getDescription())
    if len(set(names)) < len(names) or not all(names):
        names = [f"X{j}" for j in range(len(names))]
    marginals = {name: joint.getMarginal(j) for j, name in enumerate(names)}
    if joint.getClassName() == "Student" and len(names) > 1:
        return marginals, StudentCopula(np.array(joint.getR()), joint.getNu())
    if joint.hasIndependentCopula():
        return marginals, None
    if not joint.isContinuous() and joint.getClassName() not in ("JointDistribution", "ComposedDistribution"):
        raise TypeError(
            f"OpenTURNS's {joint.getClassName()} has no copula to take. Give marginals and a copula."
        )
    return marginals, as_copula(joint.getCopula())


def as_marginal(distribution: Any) -> Any:
    """A `Univariate`, or a SciPy normal, or the number that a distribution of one value stands for."""
    own = _concrete(distribution)
    if own.getDimension() != 1:
        raise TypeError("give a joint distribution of OpenTURNS as the only argument of rt.Inputs")
    label = " ".join(str(own).split())
    if own.getClassName() == "Normal":
        return stats.norm(*own.getParameter())
    if own.isDiscrete():
        values, order = np.unique(np.ravel(support := own.getSupport()), return_index=True)
        masses = np.ravel(own.computePDF(support))[order]
        return (
            float(values[0])
            if len(values) == 1
            else replace(listed_distribution(values, masses), label=label)
        )
    if not own.isContinuous():
        raise TypeError(
            f"{label:.80} is neither discrete nor continuous. For a mass at 0, use zero_probability"
        )
    reach = own.getRange()
    low = reach.getLowerBound()[0] if reach.getFiniteLowerBound()[0] else -np.inf
    high = reach.getUpperBound()[0] if reach.getFiniteUpperBound()[0] else np.inf
    return Univariate(
        _on_arrays(lambda p: own.computeQuantile(p[:, 0].clip(0, 1).tolist())),
        _on_arrays(lambda p: own.computeQuantile(p[:, 0].clip(0, 1).tolist(), True)),
        _on_arrays(lambda x: np.log(own.computeCDF(x))),
        _on_arrays(lambda x: np.log(own.computeComplementaryCDF(x))),
        _on_arrays(lambda x: np.where(np.asarray(found := own.computeLogPDF(x)) > -1e300, found, -np.inf)),
        (low, high),
        label=label,
    )


def as_copula(copula: Any) -> Copula | None:
    own = _concrete(copula)
    if own.hasIndependentCopula():
        return None
    if (corr := _normal_correlations(own)) is not None:
        return GaussianCopula(corr)
    if own.getClassName() == "StudentCopula":
        return StudentCopula(np.array(own.getShapeMatrix()), own.getParameter()[0])
    return (
        GumbelCopula(own.getParameter()[0], 2) if own.getClassName() == "GumbelCopula" else _Rosenblatt(own)
    )


class _Rosenblatt(Copula):
    """Any other copula of OpenTURNS, through each input's distribution given the ones before it."""

    def __init__(self, copula: Any) -> None:
        self._copula, self.size = copula, copula.getDimension()
        self.dim = self.size

    def __repr__(self) -> str:
        return " ".join(str(self._copula).split())[:200]

    def scores(self, z: np.ndarray) -> np.ndarray:
        u = _probabilities(z)
        for k in range(1, self.size if len(z) else 0):
            u[:, k] = self._copula.computeConditionalQuantile(u[:, k].tolist(), u[:, :k].copy())
        return _scores(u)

    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        u = _probabilities(scores)
        later = [
            self._copula.computeConditionalCDF(u[:, k].tolist(), u[:, :k].copy()) for k in range(1, self.size)
        ]
        return _scores(np.column_stack([u[:, 0], *later]))

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        return np.ravel(self._copula.computeLogPDF(_probabilities(scores)))

    def on_device(self, device: torch.device) -> TensorFn:
        def scores(z: Tensor) -> Tensor:
            points = z.detach().cpu().double().numpy()
            found = torch.from_numpy(at_points := self.scores(points)).to(z)
            # Autograd gets the slopes by finite differences.
            for k in range(self.dim if z.requires_grad else 0):
                slope = (
                    self.scores(points + _DIFFERENCE_STEP * np.eye(self.dim)[k]) - at_points
                ) / _DIFFERENCE_STEP
                found = found + (z - z.detach())[:, k, None] * torch.from_numpy(slope).to(z)
            return found

        return scores


def _concrete(distribution: Any) -> Any:
    """A copy of the object behind OpenTURNS's wrappers, which the user's later changes do not reach."""
    if not hasattr(distribution, "getDimension"):
        # A set of parameters, such as LogNormalMuSigma.
        distribution = distribution.getDistribution()
    return sys.modules["openturns"].Distribution(distribution).getImplementation()


def _normal_correlations(copula: Any) -> np.ndarray | None:
    """The matrix of a copula that is normal, or is made of independent blocks that are."""
    if copula.hasIndependentCopula():
        return np.eye(copula.getDimension())
    if copula.getClassName() == "NormalCopula":
        return np.array(copula.getShapeMatrix())
    if not hasattr(copula, "getCopulaCollection"):
        return None
    blocks = [_normal_correlations(_concrete(block)) for block in copula.getCopulaCollection()]
    return None if any(block is None for block in blocks) else linalg.block_diag(*blocks)


def _on_arrays(function: Callable[[np.ndarray], Any]) -> ArrayFn:
    """From a function of a column `(n, 1)`, which takes neither NaN nor an empty column."""

    def on_arrays(x: np.ndarray) -> np.ndarray:
        found, is_number = np.full(np.shape(x), np.nan), ~np.isnan(x)
        if is_number.any():
            found[is_number] = np.ravel(
                function(np.asarray(x, float)[is_number].clip(-1e300, 1e300).reshape(-1, 1))
            )
        return found

    return on_arrays


def _probabilities(scores: np.ndarray) -> np.ndarray:
    return special.ndtr(scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))


def _scores(probabilities: np.ndarray) -> np.ndarray:
    return special.ndtri(probabilities.clip(0, 1)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
