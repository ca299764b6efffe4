"""From a problem and an estimator to the kind of run that suits them."""

from __future__ import annotations

import torch

from rareis_torch.estimators import DRM, Estimator, default_estimator
from rareis_torch.estimators.base import ModelEstimator, ModelFreeEstimator
from rareis_torch.problems import ModelFreeProblem, Problem, Risk, WorstCase, WorstRisk
from rareis_torch.runs.base import Run
from rareis_torch.runs.model import ModelRun
from rareis_torch.runs.model_free import ModelFreeRun
from rareis_torch.runs.worst_case import WorstCaseModelRun


def started_run(problem: Problem, estimator: Estimator, seed: int, device: torch.device) -> Run:
    if isinstance(problem, WorstRisk):
        if not isinstance(estimator, DRM):
            raise TypeError(f"{estimator} does not solve the rt.WorstCase of a model. Use rt.DRM().")
        return WorstCaseModelRun(problem, estimator, seed, device)
    if isinstance(problem, estimator.solves):
        if isinstance(problem, Risk) and isinstance(estimator, ModelEstimator):
            return ModelRun(problem, estimator, seed, device)
        if isinstance(problem, ModelFreeProblem) and isinstance(estimator, ModelFreeEstimator):
            return ModelFreeRun(problem, estimator, seed, device)
    is_for_worst_case = isinstance(problem, Risk) and estimator.solves == (WorstCase,)
    raise TypeError(
        f"{estimator} does not solve an rt.{type(problem).__name__}. Use rt.{default_estimator(problem)}."
        + " For its worst case, ask rt.WorstCase(risk, radius=...)." * is_for_worst_case
    )


def usable_device(device: str | torch.device | None) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device={device!r} cannot be used here ({reason}); use device='cpu'.") from None
