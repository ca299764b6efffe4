"""`DRM`: importance sampling of a black-box loss, guided by surrogates.

The inputs are a function of a standard normal vector Z with density p, and L(z) is the model's loss. Every
measure is read from estimates of E f(L(Z)), such as P(L > t) for f = 1{L > t}.

Learning. A few rounds of active learning fit a cross-validated ensemble of surrogates to L. Subset simulation
on the ensemble finds the tail, and a defensive Gaussian mixture q is fitted to what it finds.

Sampling. Each of B independent blocks draws a pool of M quasi-Monte Carlo points from q. The pool is sorted
by predicted loss and cut into strata, and the model is called at one random point of each stratum. If pi_i is
the probability that point i is the one drawn from its stratum, its Horvitz-Thompson weight is

    w_i = p(z_i) / (M q(z_i) pi_i),

and block b estimates E f(L(Z)) by

    S_b = sum over the block's calls of w_i f(L(z_i)).

The ensemble enters only through q and pi, which are positive everywhere and fixed before the block's calls.
So each S_b is unbiased, however poor the surrogates are. The estimate is the mean of the S_b, and their
spread gives its interval. Learning calls have no weights and never enter the answer. If a run goes on to
further samples, they are averaged with shares that are fixed before each is drawn.

Where the surrogates are too poor to locate a rare tail, `safety_net` takes over.
"""

from __future__ import annotations

from typing import Any

import torch

from rareis_torch._utils.validation import finite_number, whole_number
from rareis_torch.blackbox import NestedModel
from rareis_torch.estimators.base import ModelEstimator, Proposer
from rareis_torch.estimators.drm.nested import NestedRun
from rareis_torch.estimators.drm.pools import PoolSource, checked_pool
from rareis_torch.estimators.drm.run import DistributionRun
from rareis_torch.estimators.drm.scenario_set import ScenarioSetRun
from rareis_torch.estimators.drm.schedule import Schedule
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.worst_case.estimator import WorstCaseRun
from rareis_torch.inputs import Scenarios
from rareis_torch.problems import Risk, WorstRisk
from rareis_torch.sample import Sample
from rareis_torch.surrogates.choice import checked_choices, described


class DRM(ModelEstimator):
    """Importance sampling guided by surrogates, for distortion risk measures (DRM) and probabilities.

    It is the default for an `rt.Risk`. The surrogates only decide where the model is called, and the answer
    rests on true model values and exact weights. The method extends that of Bettels and Weber.

    Args:
        surrogate: A name (`"linear"`, `"polynomial"`, `"svm"`, `"linear_svm"`, `"polynomial_svm"`, `"knn"`,
            `"gaussian_process"`, `"neural"`, `"sequence"`, `"ridge_functions"` or `"deep_sets"`), a
            scikit-learn regressor, a torch module to train, a `NeuralSurrogate`, a cheap approximate model (a
            function or a `BlackBox`), such a proxy's value for every scenario of a set (an array, a series or
            a file), an instance of your own `Surrogate` class, or a list of these. By
            default, cheap surrogates are tried first, and dearer ones join while the error stays large.
        rounds: The most batches of model calls that one budget is spent in, the final sample included. The
            least is 2. If it is not given, there are 5, or some dozens where we call the model ourselves
            and no surrogate can locate its tail. A scenario set takes 2 to 4, a nested model 4 or 5, and a
            worst case 8.
        effort: A factor, from 0.1 to 100, on the estimator's own work: the training of networks, the search
            of the surrogates and the pool of candidates. Raise it where model calls take minutes.
    """

    learns = True

    def __init__(self, surrogate: Any = None, *, rounds: int | None = None, effort: float = 1.0) -> None:
        self.choices = checked_choices(surrogate)
        self.rounds = SETTINGS.rounds if rounds is None else whole_number("rounds", rounds, 2)
        self.may_add_rounds = rounds is None
        self.effort = finite_number("effort", effort)
        if not 0.1 <= self.effort <= 100:
            raise ValueError(f"effort must lie between 0.1 and 100, not {effort!r}.")

    def __repr__(self) -> str:
        settings = [f"surrogate={described(self.choices)}"] * bool(self.choices)
        settings += [f"rounds={self.rounds}"] * (self.rounds != SETTINGS.rounds)
        settings += [f"effort={self.effort:g}"] * (self.effort != 1)
        return f"DRM({', '.join(settings)})"

    def start(self, problem: Risk, device: torch.device, pool_source: PoolSource = checked_pool) -> Proposer:
        inputs, rounds = problem.model.inputs, None if self.may_add_rounds else self.rounds
        if isinstance(problem.model, NestedModel):
            return NestedRun(problem, self.choices, rounds, self.effort, device)
        if isinstance(inputs, Scenarios):
            return ScenarioSetRun(problem, inputs, self.choices, rounds, self.effort, device)
        schedule = Schedule(self.rounds, inputs.dim, self.may_add_rounds)
        if isinstance(problem, WorstRisk) and problem.radius:
            return WorstCaseRun(problem, self.choices, schedule, self.effort, device)
        return DistributionRun(problem, self.choices, schedule, self.effort, device, pool_source)

    def least_budget(self, sample: Sample) -> int:
        return max(SETTINGS.least_budget, 6 * sample.n_blocks)

    def opening_budget(self, problem: Risk) -> int:
        inputs = problem.model.inputs
        # A set with thousands of columns would otherwise be run whole before its first check.
        return 400 + 10 * (min(inputs.dim, 60) if isinstance(inputs, Scenarios) else inputs.dim)
