"""A run for the worst case of a model's risk."""

from __future__ import annotations

import torch

from rareis_torch.analysis.worst_case import read_worst_case
from rareis_torch.estimators import DRM
from rareis_torch.inputs import Inputs
from rareis_torch.measures import Reading
from rareis_torch.problems import WorstRisk
from rareis_torch.runs.model import ModelRun

# Every weighted call is compared with every other call, so the work grows with the square of the budget.
_MOST_CALLS = 50_000
# The weighted sample gets only a part of the budget.
_BUDGET_FACTOR = 4


class WorstCaseModelRun(ModelRun):
    """The measures are read as usual, and then moved to their worst cases."""

    def __init__(self, problem: WorstRisk, estimator: DRM, seed: int, device: torch.device) -> None:
        super().__init__(problem, estimator, seed, device)
        self._ball = problem.ball
        if problem.radius:
            self.most_budget = min(self.most_budget, _MOST_CALLS)

    def least_budget(self) -> int:
        return super().least_budget() * (_BUDGET_FACTOR if self._ball.radius else 1)

    def opening_budget(self) -> int:
        return super().opening_budget() * (_BUDGET_FACTOR // 2 if self._ball.radius else 1)

    def read(self) -> dict[str, Reading]:
        inputs = self.problem.model.inputs
        assert isinstance(inputs, Inputs)
        return {
            name: read_worst_case(self.sample, self.problem.measures[name], nominal, self._ball, inputs)
            for name, nominal in super().read().items()
        }
