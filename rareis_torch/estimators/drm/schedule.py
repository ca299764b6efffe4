"""How a budget is split into learning rounds and the blocks of the final sample."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rareis_torch.estimators.base import BudgetSlice, block_sizes
from rareis_torch.estimators.drm import safety_net
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.measures import Measure
from rareis_torch.sample import Sample


@dataclass(frozen=True)
class Plan:
    """What the next batch is for.

    Attributes:
        is_final: Whether it is a weighted sample, and not a learning round.
        sizes: The sizes of its blocks. A learning round has one.
        checks_warm_start: Whether earlier calls have located the tail, so that most calls can explore.
        is_cautious: Whether the tail is rare and the surrogates are too poor to locate it.
    """

    is_final: bool
    sizes: list[int]
    checks_warm_start: bool = False
    is_cautious: bool = False

    @property
    def n_calls(self) -> int:
        return sum(self.sizes)


@dataclass(frozen=True)
class Schedule:
    """`may_add_rounds` says whether the safety net may take the many small batches of subset simulation."""

    rounds: int
    dim: int
    may_add_rounds: bool

    def plan(self, sample: Sample, budget: BudgetSlice, n_earlier: int, state: State) -> Plan:
        """`n_earlier` counts the calls of a warm start."""
        n_learning = self.learning_size(sample, budget, n_earlier)
        n = budget.next_batch_size(sample, self.dim, SETTINGS.most_values_per_batch)
        is_cautious = not budget.learn_only and is_lost(state, n)
        if n_learning and (
            budget.learn_only or not self._gives_up(sample, budget, n_earlier, state, is_cautious)
        ):
            return Plan(False, [n_learning], checks_warm_start=n_earlier > 0)
        has_begun = len(sample) > budget.start and sample.batches[-1].n_blocks
        if is_cautious and not has_begun and (n_learning or self.allows_chains(budget)):
            # Its outcome decides how the rest of the budget is spent.
            n = n if n < 4 * SETTINGS.least_budget else round(SETTINGS.cautious_part * n)
        fewest, most = SETTINGS.blocks
        sizes = block_sizes(n, sample.n_blocks or min(max(n // 10, fewest), most))
        return Plan(True, sizes, is_cautious=is_cautious)

    def learning_size(self, sample: Sample, budget: BudgetSlice, n_earlier: int) -> int:
        """The size of the next learning round, or 0 once it is time for the final sample."""
        if budget.learn_only:
            total = budget.calls
        elif budget.start or sample.n_blocks:
            return 0
        elif n_earlier >= SETTINGS.least_budget:
            # A warm start replaces the learning, but for one small check that it still holds.
            return 0 if sample.batches else min(max(budget.calls // 10, 16), SETTINGS.most_checks)
        else:
            # A thousand calls and 20 for each input train most surrogates. A large budget can spare more.
            enough = min(1000 + 20 * self.dim + budget.calls / 30, SETTINGS.most_training_calls)
            total = round(min(SETTINGS.learning_share * budget.calls, enough))
        rounds_left = max(min(self.rounds - 1, total // 8) - budget.rounds_done(sample), 1)
        if not sample.batches and rounds_left > 1:
            return round(total * SETTINGS.initial_share)
        return max(math.ceil((budget.start + total - len(sample)) / rounds_left), 0)

    def allows_chains(self, budget: BudgetSlice) -> bool:
        return self.may_add_rounds and not budget.is_asked

    def needs_chains(self, sample: Sample, budget: BudgetSlice, state: State) -> bool:
        """Whether the rest of the budget should go to subset simulation on the model."""
        return (
            self.allows_chains(budget)
            and _is_poor(state, SETTINGS.recovered_noise)
            and safety_net.falls_short(sample, budget, state.targets)
        )

    def _gives_up(
        self, sample: Sample, budget: BudgetSlice, n_earlier: int, state: State, is_cautious: bool
    ) -> bool:
        """Whether poor surrogates have had learning calls enough. They still learn from weighted calls."""
        if state.ensemble.has_skill:
            # A cautious sample takes the place of the last learning round, but of neither of the first two.
            return is_cautious and len(sample.batches) == max(self.rounds - 2, 2) and not n_earlier
        if not sample.batches or len(sample.loss.unique()) == 1:
            # A constant loss may yet show a tail.
            return False
        if is_cautious and self.allows_chains(budget) and not sample.failed.any():
            # Plain draws teach as much as another design would, and subset simulation can start from them.
            return True
        return len(sample.batches) > 1 and len(sample) > 100 + 2 * self.dim


def is_lost(state: State, n_calls: int) -> bool:
    """Whether the surrogates are too poor to locate a tail that `n_calls` plain draws would hardly meet."""
    return (
        _is_poor(state, SETTINGS.lost_noise)
        and min(_tail_mass(own, state) for own in state.targets) * n_calls < SETTINGS.rare_calls
    )


def _is_poor(state: State, noise: float) -> bool:
    return not state.ensemble.has_skill or (state.ensemble.noise > noise and state.proposal is not None)


def _tail_mass(measure: Measure, state: State) -> float:
    """The probability of the measure's tail. A poor surrogate understates it, which errs on the safe side."""
    if measure.fixed_threshold is None:
        return measure.tail_probability
    if state.proposal is None or not state.ensemble.has_skill:
        return 0.0
    check = state.proposal.check
    return float(check.weight[state.proposal.scaler.inverse(check.predicted) > measure.fixed_threshold].sum())
