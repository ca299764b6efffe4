"""The tuning numbers of `DRM`. They decide how precise an answer is, and not what it estimates.

Distances between losses are in tail scales, and those between points in standard normal deviations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class ProposalEffort:
    """The work that goes into one proposal, all of it on the surrogates.

    Attributes:
        chains, sweeps: The Markov chains of the subset simulation, and their sweeps at each level.
        fit_points: The resampled particles that the mixture is fitted to.
        pilot_points, refits: The size of a weighted draw from the mixture, and the refits to such draws.
        trust: The part of the proposal that takes the predictions as they stand. While learning, the error is
            so large that allowing for it in full would pull the proposal back into the body.
    """

    chains: int
    sweeps: int
    fit_points: int
    pilot_points: int
    refits: int
    trust: float

    def scaled(self, effort: float, cost: float) -> ProposalEffort:
        """For the user's `effort`, and surrogates that take `cost` microseconds a point."""
        factor = 2.0 ** round(math.log2(effort**0.5 * (0.5 if cost > 15 else 1)))
        return replace(
            self, chains=round(self.chains * factor), pilot_points=round(self.pilot_points * factor)
        )


@dataclass(frozen=True)
class AllocationShares:
    """The shares of the final sample that serve each purpose.

    Attributes:
        variance: Neyman allocation: the deviation of the influence under the surrogates' error.
        robust_variance: The same if that error is heavy-tailed, as it is for a surrogate that misses a kink.
        resolution: The change of influence within a stratum, which even a perfect surrogate leaves.
        importance: Plain importance sampling, so that the calls also describe the tail, as for its drivers.
        proposal, body: Floors over the proposal and over the inputs' own distribution, so that every point
            has a chance whatever the surrogates say.
    """

    variance: float
    robust_variance: float
    resolution: float
    importance: float
    proposal: float
    body: float


@dataclass(frozen=True)
class WeightCaps:
    """The most that a point outside the predicted tail counts for, in usual weights of the tail, by use."""

    proposal: float
    allocation: float
    acquisition: float
    robust: float


@dataclass(frozen=True)
class _Settings:
    """Each number is followed by its reason."""

    rounds: int = 5
    """A model may wait in a queue for each batch, so the rounds are few."""
    least_budget: int = 64
    """Half of this goes to the final sample, which then has four calls in each of eight blocks."""
    learning_share: float = 0.5
    """Learning calls never enter the answer, so a small budget is split evenly."""
    initial_share: float = 0.3
    """The initial design gets this part of the learning: a first fit needs more points than a later one."""
    most_training_calls: int = 6000
    """Beyond this the fits take much longer and gain little."""
    blocks: tuple[int, int] = (8, 16)
    """Fewer blocks give a poor Student interval, and more make the strata wide."""
    most_values_per_batch: int = 2**24
    """This bounds the memory of one batch."""

    design_shares: tuple[float, float, float] = (0.22, 0.28, 0.5)
    """The initial design's parts at its three scales. The widest gets most, since it reaches the tail."""
    assumed_index: float = 4.5
    """A probability's rarity is unknown at first, so the design reaches for this reliability index."""
    widest_scale: float = 3.0
    """Models tend to break on inputs that are scattered more widely."""
    extreme_score: float = 5.2
    """Single inputs are taken this far out, to a probability of 1e-7, since one may act alone."""

    learning: ProposalEffort = ProposalEffort(1024, 2, 2048, 2**13, refits=0, trust=0.7)
    """A rough proposal will do to place learning points."""
    final: ProposalEffort = ProposalEffort(2048, 2, 6144, 2**14, refits=1, trust=0.15)
    """The final proposal sets the weights, so it is refitted to draws whose weights are exact."""
    seed_points: int = 256
    """Chains can lose a region on the way up. This many draws near known calls let the fit find it again."""
    most_seeded_inputs: int = 12
    """With more inputs only a call's extreme coordinates are kept, as the others would add noise."""

    even_enough: float = 0.2
    """A fitted mixture whose pilot has this relative effective size needs no help from shifted normals."""
    suspect: float = 0.01
    """Shifted normals that are less efficient than this are worth the time of a second check."""
    shifted_means: int = 768
    """This many cover a few hundred regions, and their density takes less time than a network."""
    shifted_shares: tuple[float, ...] = (0.25, 0.5, 0.75, 0.875)
    """The fitted mixture always keeps a part, since it holds the defensive components."""

    exploration_shares: tuple[float, float] = (0.3, 0.7)
    """The part of a learning round that seeks other regions: as a rule, and once the tail is known."""
    active_variance: float = 40.0
    """A network explores with this much more variance in the directions that matter: 6 deviations in all."""
    underestimate_share: float = 0.25
    """A network's few gross errors are most of the final variance, so this part of a round goes near them."""
    most_follow_up_share: float = 0.25
    """Following up surprising losses must leave most of a round for the rest."""

    allocation_shares: AllocationShares = AllocationShares(0.38, 0.16, 0.21, 0.13, 0.07, 0.05)
    """The first two serve a rough surrogate, and the third an exact one. The optimum is flat."""
    weight_caps: WeightCaps = WeightCaps(proposal=300, allocation=100, acquisition=30, robust=3)
    """The cap is tighter where uncertainty about the body would draw more calls away from the tail."""
    shoulder_shares: tuple[float, float] = (0.55, 0.1)
    """Rare gross errors are most of a precise network's error, and are still a risk with a rough one."""
    shoulder_errors: tuple[float, float] = (0.1, 0.35)
    """The errors of a precise network and of a rough one. The share is interpolated between them."""
    shoulder_decay: float = 1.3
    """Above 1, a decade of probability next to the tail gets more calls than the next one does."""
    broad_tail: float = 0.25
    """With a tail of more probability than this, the answer depends on the weights of the body too."""
    unguided_shares: tuple[float, float, float] = (0.76, 0.12, 0.12)
    """Without a useful surrogate, plain draws lead, so the result is never much worse than crude."""
    pool_microseconds: float = 4e5
    """The pools of 1,000 calls get about this much work, which is little beside the fits."""

    most_gradient_microseconds: float = 3e6
    """Gradients only sharpen the sensitivities, which not every run is asked for."""

    pool_share_of_training: float = 1.0
    """A surrogate that took long to train gets about as long for its pools."""

    good_pool_error: float = 0.01
    """A pool grows while its own relative error is larger, since it then limits most answers."""
    most_pool_microseconds: float = 15e6
    """This keeps a whole run within about a minute."""
    most_out_of_reach: float = 0.1
    """Subset simulation is no use as a pool where more of the answer than this lies far beyond its levels."""
    missed_weight: float = 0.03
    """Where one draw would carry more than this share of the answer, the draws are taken to miss the tail."""

    lost_noise: float = 2.0
    """With a larger error, most of a rare tail lies where the surrogates predict the body."""
    recovered_noise: float = 1.0
    """The error of such surrogates is itself erratic, so it must fall well below that to be trusted again."""
    rare_calls: float = 5.0
    """A tail is rare if plain draws would put fewer of the final calls in it than this."""
    cautious_part: float = 0.25
    """The cautious sample comes first, and leaves most of the calls for subset simulation."""
    cautious_pool_points: int = 2**16
    """The error of such a pool is small beside that of its subsample."""
    cautious_share: float = 0.02
    """Beside a call that good surrogates chose, one of the safety net is worth this much."""
    enough_tail_calls: float = 10.0
    """A tail with this effective size has an error of about 30%, which subset simulation hardly beats."""
    first_level_size: float = 25.0
    """The chains start from the highest level whose probability is known to about 20%."""
    chain_steps: int = 8
    """One call in five passes a level, so these steps about restore the number of points."""
    fewest_chains: int = 12
    """With fewer, the levels are spaced further apart instead."""
    least_passing: float = 0.05
    """A level that fewer points pass would rest on one or two of them."""
    most_planned_levels: int = 10
    """From afar, a threshold's depth is too rough a guess to save calls for more."""
    first_step: float = 0.6
    """About a third of such Crank-Nicolson moves stay above a first level."""

    set_rounds: int = 4
    """A scenario set takes one round fewer where the user makes the calls, and one fewer with a proxy."""
    set_shares: AllocationShares = AllocationShares(0.45, 0.15, 0.05, 0.3, 0.0, 0.05)
    """In a set, `importance` falls with a scenario's rank, to meet gross errors. The optimum is flat."""
    set_errors: tuple[float, float] = (1.0, 3.0)
    """Between these errors of the surrogates, a set's sample turns from a guided one into a random one."""
    set_microseconds: float = 3e6
    """A round scores a huge scenario set for about this long, and the likeliest scenarios first."""

    move_rounds: int = 3
    """A worst case aims its moves, corrects them by the calls, and then mends those that still fall short."""
    moves_per_source: tuple[float, float] = (2.0, 2.5)
    """A probability needs a few tries at one level. The other measures need a move for each radius."""
    learnt_moves: int = 6
    """The surrogates learn one in this many moves. The nearest call corrects them in any case."""
    least_source_share: float = 0.3
    """With many measures, the surrogates and the weighted sample still get this part of the budget."""
    sources: ProposalEffort = ProposalEffort(1024, 2, 4096, 2**13, refits=1, trust=0.15)
    """Each point of this search takes a search of its own, so there are fewer."""
    source_microseconds: float = 80.0
    """The work on one candidate source. Dearer surrogates take fewer steps, or rank by the loss alone."""
    source_search: tuple[int, float] = (6, 0.02)
    """The most steps and the tolerance of that search, which only has to rank the candidates."""
    source_pool_factor: float = 4.0
    """The pool of sources gets more work than the usual one, since its points are dearer."""
    move_microseconds: float = 4e5
    """The work on one search for all the moves, of which a round makes about a dozen."""
    move_search: tuple[int, float] = (16, 0.002)
    """The most steps and the tolerance of that search. A move that overshoots wastes the radius."""
    margins: tuple[float, float, float] = (2.0, 1.0, 0.0)
    """Moves aim this many errors beyond their level, in the last round and in the two before it."""
    quantile_slack: float = 0.002
    """The moves to a quantile leave this part of the radius unspent, since all of them must fit."""
    curve_priority: float = 0.2
    """A gain at another radius of the curve counts this much beside one at the user's radius."""
    price_blur: float = 0.1
    """Sources this far beyond the forecast margin still get calls, as the true margin may lie there."""
    least_gain: float = 1e-3
    """A move that would add less than this part of a usual source's gain gets no call."""
    ray_ratio: float = 2**0.25
    """Lengths this far apart lose under half a percent of a smooth loss's rise."""
    probe_share: float = 0.06
    """About a hundred probes in all tell the error of the surrogates' gradient to a tenth or two."""
    scatter: tuple[float, float] = (2e-3, 0.3)
    """Spare calls stray from a move by between these parts of its length."""

    assumed_drift: float = 0.7
    """How far a model may have moved since the calls of a warm start, until new calls tell."""
    most_checks: int = 200
    """This many calls are enough to see that a warm start no longer holds."""
    failure_shares: tuple[float, float] = (0.15, 0.5)
    """The failure model's part of a round: small where failures are rare beside the tail, at most half."""
    least_failing: float = 0.8
    """Calls are taken to fail above a loss if this share of those predicted above it did."""

    most_stretch: float = 4.0
    """The error that blocks may hide by luck is itself a rough estimate, so its effect is capped."""
    surprising_miss: float = 8.0
    """A tail call that was predicted this many usual errors below the threshold was not foreseen at all."""
    notable_share: float = 0.05
    """Unforeseen calls with a smaller share of the tail occur in sound runs too."""
    formula_error: float = 0.05
    """A surrogate this close has found the loss's formula, which then holds in other directions too."""
    missed_share: float = 0.5
    """The size, beside the known tail, of the missed region that an interval allows for."""
    enough_hits: float = 3.0
    """A region in which this many calls are expected is met in 95% of runs."""


SETTINGS = _Settings()
