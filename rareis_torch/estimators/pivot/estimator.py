"""`PivotDRM`: draw pivots, tilt towards each quantile, sample the mixture, weigh."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch._utils.validation import finite_number, one_of, whole_number
from rareis_torch.blackbox import NestedModel
from rareis_torch.estimators.base import BudgetSlice, ModelEstimator, Proposer, block_sizes, plain_batch
from rareis_torch.estimators.pivot import review
from rareis_torch.estimators.pivot.design import design
from rareis_torch.estimators.pivot.individual import read_individually
from rareis_torch.estimators.pivot.levels import Levels
from rareis_torch.estimators.pivot.pivots import Pivots, as_pivots, pivot_batches
from rareis_torch.estimators.pivot.sampler import Sampler
from rareis_torch.estimators.pivot.selection import MODEL, Selection
from rareis_torch.estimators.pivot.tilts import Tilt
from rareis_torch.inputs import Inputs
from rareis_torch.measures import ExpectedShortfall, Measure, Reading
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.measures.partition import PARTITIONS
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed
from rareis_torch.surrogates.choice import checked_choices, described

_N_BLOCKS = 16
_FEWEST_PER_BLOCK = 4
_FEWEST_PIVOTS_PER_ROUND = 32
_PIVOT_SHARE = 0.25
_MOST_DEFAULT_PIVOTS = 7500
_MOST_VALUES_PER_BATCH = 2**23


class PivotDRM(ModelEstimator):
    """Algorithm 1 of Bettels and Weber, with an interval. `DRM` needs far fewer calls for the same error.

    The paper is "An Integrated Approach to Importance Sampling and Machine Learning for Efficient Monte
    Carlo Estimation of Distortion Risk Measures in Black Box Models". The value and its interval are those
    of the measure itself: the partition only places the tilts. The paper's sum over the partition is in the
    diagnostics, and `measures.PartitionSum` asks for it with an interval.

    Args:
        surrogate: As for `DRM`; the one with the least cross-validated error is used. By default the paper's
            six compete. `"model"` is the paper's exact baseline: the model is then called tens of times more
            than the budget allows, and `diagnostics["surrogate_model_calls"]` counts those calls.
        pivots: M, the calls to learn from, exploration included. The default is a quarter of the budget,
            up to 7,500. `Pipeline.fit` spends its whole budget on them.
        cells: The size m of the partition.
        partition: `"uniform"` gives the cells equal widths, and `"inverse"` equal rises of g.
        explore: One or more alphas (3.3). Each draws further pivots, half as many as the plain ones, from
            the mixture for that tail.
        allocation: `"jensen"` is equation (7), and `"sharp"` the one of A.13.
        stratified: Give each tilt its share of the draws exactly, and not at random (A.5).
        quantiles: Read each from the `"mixture"`, from its `"individual"` tilt, or from the `"best"` (2.3.2).
        condition_level: If given, the tilts are conditioned on the pivots' quantile at this level (A.8).
        conditioning: Whether that is done in the paper's `"direct"` or `"indirect"` way.
        chain_steps: Metropolis-Hastings steps for each draw.
    """

    learns = True

    def __init__(
        self,
        surrogate: Any = None,
        *,
        pivots: int | None = None,
        cells: int = 20,
        partition: str = "uniform",
        explore: float | Sequence[float] | None = None,
        allocation: str = "jensen",
        stratified: bool = False,
        quantiles: str = "mixture",
        condition_level: float | None = None,
        conditioning: str = "direct",
        chain_steps: int = 8,
    ) -> None:
        is_model = isinstance(surrogate, str) and surrogate == MODEL
        self.surrogate, self.choices = surrogate, (MODEL,) if is_model else checked_choices(surrogate)
        alphas = explore if isinstance(explore, (list, tuple)) else [] if explore is None else [explore]
        self.explore = [_probability("explore", alpha) for alpha in alphas] or None
        self._fewest_pivots = _FEWEST_PIVOTS_PER_ROUND * (2 + len(alphas))
        self.pivots = None if pivots is None else whole_number("pivots", pivots, self._fewest_pivots)
        self.cells = whole_number("cells", cells, 1)
        self.partition = one_of("partition", partition, PARTITIONS)
        self.allocation = one_of("allocation", allocation, ("jensen", "sharp"))
        self.stratified = one_of("stratified", stratified, (False, True))
        self.quantiles = one_of("quantiles", quantiles, ("mixture", "individual", "best"))
        self.condition_level = (
            None if condition_level is None else _probability("condition_level", condition_level)
        )
        self.conditioning = one_of("conditioning", conditioning, ("direct", "indirect"))
        self.chain_steps = whole_number("chain_steps", chain_steps, 1)

    def __repr__(self) -> str:
        arguments = inspect.signature(PivotDRM).parameters.items()
        changed = [name for name, argument in arguments if getattr(self, name) != argument.default]
        shown = {
            name: described(self.choices) if name == "surrogate" else repr(getattr(self, name))
            for name in changed
        }
        return f"PivotDRM({', '.join(f'{name}={value}' for name, value in shown.items())})"

    def start(self, problem: Risk, device: torch.device) -> Proposer:
        if isinstance(problem.model, NestedModel) or not isinstance(problem.model.inputs, Inputs):
            raise TypeError(
                "PivotDRM tilts a distribution towards exact losses, so it takes neither a scenario set nor "
                "a nested model. Use rt.DRM()."
            )
        for measure in problem.measures.values():
            if (
                isinstance(measure, QuantileMeasure)
                and (self.condition_level or 0) > 1 - measure.alpha + 1e-12
            ):
                raise ValueError(
                    f"condition_level={self.condition_level:g} cuts off quantiles that {measure} needs; "
                    f"it must be at most {1 - measure.alpha:g}."
                )
        return _Run(self, problem, device)

    def least_budget(self, sample: Sample) -> int:
        final = _FEWEST_PER_BLOCK * (sample.n_blocks or _N_BLOCKS)
        return final if sample.batches else final + (self.pivots or self._fewest_pivots)

    def opening_budget(self, problem: Risk) -> int:
        return (self.pivots or 1000) + 3000

    def pivot_rounds(self, budget_slice: BudgetSlice) -> list[int]:
        """The sizes of the plain pivot sample and of each exploration."""
        usual = min(max(round(_PIVOT_SHARE * budget_slice.calls), self._fewest_pivots), _MOST_DEFAULT_PIVOTS)
        total = budget_slice.calls if budget_slice.learn_only else self.pivots or usual
        n_explorations = len(self.explore or ())
        each = total // (2 + n_explorations)
        if each < _FEWEST_PIVOTS_PER_ROUND:
            return [total]
        return [total - n_explorations * each, *[each] * n_explorations]


class _Run(Proposer):
    def __init__(self, settings: PivotDRM, problem: Risk, device: torch.device) -> None:
        self.settings, self.device, self.dim = settings, device, problem.model.inputs.dim
        self.levels = Levels(problem.measures.values(), settings.cells, settings.partition)
        self.selection = Selection(settings.choices, problem, device)
        self.earlier = Sample()
        self.pivots: Pivots | None = None
        self.n_rounds_learnt = 0
        self.tilts: list[Tilt] = []
        self.sampler: Sampler | None = None
        self.diagnostics: dict[str, float] = {}

    @torch.no_grad()
    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        settings = self.settings
        has_learnt = budget_slice.start > 0 or len(self.earlier) >= 2 * _FEWEST_PIVOTS_PER_ROUND
        rounds = settings.pivot_rounds(budget_slice) if budget_slice.learn_only or not has_learnt else []
        done = _batches_since(sample, budget_slice.start)
        if done == 0 and rounds:
            return as_pivots(self._plain([rounds[0]], random))
        self._learn(sample, random)
        if done < len(rounds):
            assert settings.explore is not None
            levels = Levels([ExpectedShortfall(alpha=settings.explore[done - 1])], settings.cells, "uniform")
            return as_pivots(self._tilted(levels, block_sizes(rounds[done], 2), random))
        n = budget_slice.next_batch_size(sample, self.dim, _MOST_VALUES_PER_BATCH)
        return self._tilted(self.levels, block_sizes(n, sample.n_blocks or _N_BLOCKS), random)

    def warm_start(self, earlier: Sample) -> None:
        self.earlier, self.pivots = earlier, None

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        cells, own_tilts = self.levels.partition_sum(measure), self.levels.tilts_of(measure)
        if self.settings.quantiles != "mixture":
            always = self.settings.quantiles == "individual"
            read_individually(sample, measure, cells, own_tilts, always, reading)
        if cells is not None:
            review.judge_partition(sample, cells, reading)
        review.judge_chains(sample, reading)
        review.judge_against_pivots(sample, measure, reading)
        review.judge_tilts(self.tilts[own_tilts.start : own_tilts.stop], reading)
        review.judge_surrogates(self.selection, reading)
        reading.diagnostics.update(self.diagnostics)

    def _learn(self, sample: Sample, random: Random) -> None:
        n_rounds = len(pivot_batches(sample.batches))
        if self.pivots is None or n_rounds > self.n_rounds_learnt:
            pivots = Pivots.of(sample, self.earlier, self.device)
            self.selection.fit(pivots.z, pivots.scaled_loss, pivots.scaler, random)
            self.pivots, self.n_rounds_learnt, self.sampler = pivots, n_rounds, None

    def _tilted(self, levels: Levels, sizes: list[int], random: Random) -> Batch:
        """Blocks from the mixture under the best surrogate that works, or plain ones if none does."""
        while self.selection.ranked:
            try:
                return self._from_mixture(levels, sizes, random)
            except SurrogateFailed as failure:
                self.selection.drop_best(failure)
                self.tilts, self.sampler = [], None
        return self._plain(sizes, random)

    def _from_mixture(self, levels: Levels, sizes: list[int], random: Random) -> Batch:
        settings, pivots, is_final = self.settings, self.pivots, levels is self.levels
        assert pivots is not None
        if self.sampler is None or not is_final:
            self.tilts, self.sampler = design(
                levels,
                pivots,
                self.selection.ranked[0],
                random,
                allocation=settings.allocation,
                condition_level=settings.condition_level if is_final else None,
                conditioning=settings.conditioning,
            )
        draw = self.sampler.draw(sizes, settings.chain_steps, settings.stratified, random)
        self.diagnostics = {
            "acceptance": draw.acceptance,
            "constant_relative_error": draw.constant_error,
            "untilted_share": float(self.sampler.mixture.share[-1]),
        }
        return Batch(
            draw.z.cpu(),
            draw.log_weight.cpu(),
            draw.block.cpu(),
            share=sum(sizes),
            predicted=pivots.scaler.inverse(draw.scaled_loss).cpu(),
            tilt=draw.tilt.cpu(),
            tilt_log_weight=draw.tilt_log_weight.cpu(),
        )

    def _plain(self, sizes: list[int], random: Random) -> Batch:
        block = torch.repeat_interleave(torch.tensor(sizes, dtype=torch.long, device="cpu"))
        return plain_batch(block, self.dim, random)


def _batches_since(sample: Sample, n_calls: int) -> int:
    return sum(end > n_calls for end in accumulate(map(len, sample.batches)))


def _probability(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return number
