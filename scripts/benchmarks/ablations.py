"""`DRM` with one of its parts taken out, to show what that part is worth."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

from rareis_torch.estimators.drm import final_sample, proposal
from rareis_torch.estimators.drm.settings import SETTINGS, AllocationShares, WeightCaps
from rareis_torch.sampling.stratified import stratified_subsample
from rareis_torch.surrogates import features
from rareis_torch.surrogates.scoring import ErrorGrowth
from rareis_torch.surrogates.selection import Selection

Ablation = Callable[[], AbstractContextManager[Any]]
_SURROGATES = ("polynomial", "gaussian_process", "neural", "sequence", "ridge_functions", "deep_sets")


def _without_surrogate(name: str) -> AbstractContextManager[Any]:
    usual = Selection._worth_trying

    def others(selection: Selection, data: Any) -> Iterator[Any]:
        return (surrogate for surrogate in usual(selection, data) if surrogate.name != name)

    return patch.object(Selection, "_worth_trying", others)


def _unstratified(allocations: list[Any], n: int, random: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The same allocation over a shuffled pool, so that a stratum no longer holds like predictions."""
    order = random.uniform(len(allocations[0].density)).argsort()
    shuffled = [type(own)(own.share, own.density[order], own.density[order]) for own in allocations]
    chosen, inclusion = stratified_subsample(shuffled, n, random)
    return order[chosen], inclusion


def _with_settings(**settings: Any) -> AbstractContextManager[Any]:
    return patch.dict(vars(SETTINGS), settings)


def _without_allocation(name: str) -> AbstractContextManager[Any]:
    return _with_settings(allocation_shares=replace(SETTINGS.allocation_shares, **{name: 0.0}))


ABLATIONS: dict[str, Ablation] = {
    "no_sums": partial(patch.object, features, "_FEWEST_IN_GROUP", 10**9),
    **{f"no_{name}": partial(_without_surrogate, name) for name in _SURROGATES},
    "no_strata": partial(patch.object, final_sample, "stratified_subsample", _unstratified),
    "equal_shares": partial(_with_settings, allocation_shares=AllocationShares(*[1 / 6] * 6)),
    "no_shoulder": partial(_with_settings, shoulder_shares=(0.0, 0.0)),
    "no_resolution": partial(_without_allocation, "resolution"),
    "no_robust_variance": partial(_without_allocation, "robust_variance"),
    "no_weight_caps": partial(_with_settings, weight_caps=WeightCaps(*[1e30] * 4)),
    "no_refit": partial(_with_settings, final=replace(SETTINGS.final, refits=0)),
    "no_seeds": partial(patch.object, proposal, "_seeds", lambda calls, *_: calls.z[:0]),
    "no_follow_ups": partial(_with_settings, most_follow_up_share=0.0),
    "no_error_growth": partial(patch.object, ErrorGrowth, "fitted", lambda *_: None),
    "no_underestimates": partial(_with_settings, underestimate_share=0.0),
}
