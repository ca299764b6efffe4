"""The error that the scenarios which were not run could cause, by a bootstrap of the surrogates' residuals.

With a good surrogate, all that is in doubt is whether a few unrun scenarios lie in the tail. Most samples
meet none of them, so their own spread shows no error. The bootstrap makes up the losses of the unrun ones
from predictions and residuals, draws a sample from them as the run did, and compares the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from rareis_torch.likelihood_ratio.diagnostics import pareto_shape
from rareis_torch.sample import Batch

_MOST_GROUPS = 128
# The residuals' distribution is cut into cells at these probabilities, most finely in its tails.
_CELL_EDGES = np.r_[0, special.expit(np.linspace(-11, 11, 45)), 1]
_FEWEST_IN_TAIL = 8
# A few residuals tell their tail's shape only roughly, so it is kept within these.
_PARETO_SHAPES = (0.1, 0.3)
# The strata from which the local size of the error is taken.
_WINDOW = 41


@dataclass(frozen=True)
class UnrunScenarios:
    """The `g` groups of neighbouring strata of one batch that hold unrun scenarios.

    Attributes:
        loss: The made-up losses `(g, cells)`, one for each cell of the residuals.
        n_strata, n_unrun: Each group's strata `(g,)`, and about how many scenarios `(g,)` they left unrun.
        run_mass, unrun_mass: The probability `(g,)` of its scenarios that were run, and of the others.
    """

    loss: np.ndarray
    n_strata: np.ndarray
    n_unrun: np.ndarray
    run_mass: np.ndarray
    unrun_mass: np.ndarray

    @classmethod
    def of(cls, batch: Batch, rng: np.random.Generator) -> UnrunScenarios | None:
        """None where the batch leaves nothing unrun, or has too few finite losses to go by."""
        columns = {name: own.numpy() for name, own in batch.tensors().items()}
        loss, mass, unrun = columns["loss"], columns["mass"], columns["stratum_mass"] - columns["mass"]
        is_usable, sampled = (
            np.isfinite(loss) & ~columns.get("failed", np.zeros(len(loss), bool)),
            np.flatnonzero(unrun > 0),
        )
        if not len(sampled) or is_usable.sum() < 4:
            return None
        centre, scale, residuals = _residuals(loss, columns.get("predicted"), is_usable)
        starts = np.unique(np.linspace(0, len(sampled), _MOST_GROUPS, endpoint=False).astype(int))
        n_strata = np.diff(starts, append=len(sampled))
        typical = sampled[starts + rng.integers(n_strata)]
        cells = _CELL_EDGES[:-1] + np.diff(_CELL_EDGES) * rng.random((len(starts), len(_CELL_EDGES) - 1))
        made_up = centre[typical, None] + scale[typical, None] * _smoothed_quantiles(residuals, cells)
        if "predicted" in columns:
            # The scenarios with the largest predictions were run, and no error is taken to outdo them all.
            made_up = made_up.clip(max=loss[is_usable].max())
        run_mass, unrun_mass = (np.add.reduceat(own[sampled], starts) for own in (mass, unrun))
        n_unrun = np.ceil(unrun_mass / run_mass * n_strata - 1e-6).clip(1, 1e9).astype(int)
        return cls(made_up, n_strata, n_unrun, run_mass, unrun_mass)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Weights `(g × cells,)` on the made-up losses: in a made-up set, and in a sample of that set."""
        run, unrun = (
            rng.multinomial(n, np.diff(_CELL_EDGES)) / n[:, None] for n in (self.n_strata, self.n_unrun)
        )
        in_set = run * self.run_mass[:, None] + unrun * self.unrun_mass[:, None]
        return in_set.ravel(), (run * (self.run_mass + self.unrun_mass)[:, None]).ravel()


def _residuals(
    loss: np.ndarray, predicted: np.ndarray | None, is_usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stratum's likeliest loss `(n,)`, the size `(n,)` of its error, and the standardised residuals."""
    if predicted is None:
        return np.zeros(len(loss)), np.ones(len(loss)), loss[is_usable]
    # Predictions below a floor of the loss are made up.
    predicted = predicted.clip(min=loss[is_usable].min())
    places, known = np.arange(len(loss)), np.flatnonzero(is_usable)
    residual = (loss - predicted)[known]
    shift = ndimage.median_filter(residual, _WINDOW, mode="mirror")
    size = ndimage.uniform_filter1d(np.abs(residual - shift), _WINDOW, mode="mirror").clip(0)
    # Where the loss is flat, the error is so small that any exception would pass for a huge one.
    size = size.clip(np.median(size))
    standardised = (residual - shift)[size > 0] / size[size > 0] if size.any() else np.zeros(1)
    return predicted + np.interp(places, known, shift), np.interp(places, known, size), standardised


def _smoothed_quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles of `values` `(n,)`, with Pareto tails, since the unrun scenarios far outnumber them."""
    rising = np.sort(values)
    quantiles = np.quantile(rising, levels, method="inverted_cdf")
    n_tail = min(max(round(1.5 * len(rising) ** 0.5), _FEWEST_IN_TAIL), len(rising) // 2)
    for sign, ordered, tails in ((1, rising, 1 - levels), (-1, -rising[::-1], levels)):
        excess = ordered[-n_tail:] - ordered[-n_tail - 1] if n_tail else np.zeros(0)
        if excess.any():
            positive = excess[excess > 1e-9 * excess[-1]]
            shape = float(np.clip(pareto_shape(positive) if len(positive) > 4 else 0, *_PARETO_SHAPES))
            relative = (tails * len(rising) / len(positive)).clip(1e-12)
            beyond = ordered[-n_tail - 1] + positive.mean() * (1 - shape) * (relative**-shape - 1) / shape
            quantiles = np.where(relative < 1, sign * beyond, quantiles)
    return quantiles
