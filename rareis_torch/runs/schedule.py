"""From the budgets that a user asks for to the budget slices that a run spends."""

from __future__ import annotations

from rareis_torch._utils.validation import whole_number
from rareis_torch.estimators.base import BudgetSlice, Estimator
from rareis_torch.runs import stopping
from rareis_torch.runs.base import Run


class Schedule:
    """`request` is the budget slice that this process began last, which may have been cut short."""

    def __init__(self, run: Run, estimator: Estimator) -> None:
        self._run, self._estimator = run, estimator
        self.request: BudgetSlice | None = None

    def checked_budget(self, budget: int, least: int, spent: int) -> int:
        budget = whole_number("budget", budget, -(2**63))
        if budget < least:
            raise ValueError(
                f"A budget of {budget} is too small for {self._estimator} on this problem; "
                f"give at least {least}."
            )
        if self._run.capacity < self._run.most_budget:
            return min(budget, self._run.capacity - spent)
        if spent + budget > self._run.most_budget:
            raise ValueError(
                f"The budget can be at most {self._run.most_budget:,} for this problem, not {budget:,}."
            )
        return budget

    def stop_after(self, budget: int, learn_only: bool = False, may_stop_early: bool = False) -> int:
        """What will have been spent once `budget` is. A request that was cut short is taken up again."""
        run, cut_short = self._run, self.request
        budget, least = whole_number("budget", budget, -(2**63)), run.least_budget()
        if may_stop_early:
            budget = min(budget, run.most_budget - run.spent)
        if cut_short is None or cut_short.stop <= run.spent:
            return run.spent + self.checked_budget(budget, least, run.spent)
        if cut_short.learn_only and not learn_only:
            raise ValueError(f"fit(budget={cut_short.calls}) was cut short; repeat it first.")
        if budget < cut_short.calls:
            raise ValueError(f"A request for {cut_short.calls} calls was cut short; repeat it, or give more.")
        return cut_short.start + self.checked_budget(budget, 0, cut_short.start)

    def next_slice(self, stop: int, next_stop: int, learn_only: bool = False) -> BudgetSlice | None:
        """What was begun comes first. None where nothing worth spending is left before `stop`."""
        run = self._run
        if run.spent >= stop:
            return None
        if begun := run.begun_slice():
            if begun.stop > stop and not run.is_paid_up_to(begun.stop):
                raise ValueError(
                    f"An unfinished run goes up to {begun.stop:,} calls, and this budget to {stop:,}. "
                    "Give it the budget that it began with, or more."
                )
            return begun
        return (
            BudgetSlice(run.spent, next_stop, learn_only) if stop - run.spent >= run.least_budget() else None
        )

    def next_check(self, stop: int, too_wide: float) -> int:
        spent, least = self._run.spent, self._run.least_budget()
        if self._run.has_answer:
            step = max(stopping.calls_before_next_check(spent, too_wide), least)
        else:
            step = max(self._run.opening_budget(), least)
        return stop if stop - spent - step < max(least, step // 2) else spent + step
