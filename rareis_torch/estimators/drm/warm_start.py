"""Earlier calls as a head start for the surrogates. They may be of an older model, so none is weighted."""

from __future__ import annotations

from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, TrainingCalls
from rareis_torch.sample import Batch, Sample

_SET_ASIDE = (
    "The model disagrees with the earlier calls, so they were set aside and it was learnt anew. "
    "The answer stands. Either those calls miss a region of the tail, or they are of another model or in "
    "other units."
)


class WarmStart:
    def __init__(self) -> None:
        self._earlier = Sample()
        self.warnings: list[str] = []

    def __len__(self) -> int:
        return len(self._earlier)

    def use(self, earlier: Sample) -> None:
        self._earlier = earlier

    def is_contradicted(self, state: State, sample: Sample) -> bool:
        """Whether the run's first round, which is the check of the earlier calls, has just failed."""
        is_due = bool(self._earlier.batches) and len(sample.batches) == 1
        return is_due and _contradicts(sample.without_failures().batches[0].with_forecasts(), state)

    def set_aside(self) -> None:
        self._earlier, self.warnings = Sample(), [_SET_ASIDE]

    def training_calls(self, sample: Sample) -> TrainingCalls:
        """The run's own calls, earliest first, and the earlier ones until it has as many of its own."""
        left, batches = SETTINGS.most_training_calls, []
        for batch in sample.batches + (self._earlier.batches if len(sample) < min(len(self), left) else ()):
            # Blocks are alike, so the head of a final batch is a fair part of it.
            batches.append(batch.head(left))
            left -= len(batches[-1])
        return TrainingCalls(Sample(tuple(batch for batch in batches if len(batch))), sample)


def _contradicts(check: Batch, state: State) -> bool:
    """Whether the tail has moved far from where it was predicted, or has gained a region."""
    if state.proposal is None or not check or check.predicted is None or check.loss is None:
        return False
    scaler = state.proposal.next_scaler()
    predicted, found = scaler.transform(check.predicted), scaler.transform(check.loss)
    near = predicted.abs().argsort()[: (len(check) + 2) // 3]
    # Three times the error that the surrogates had, or three tail scales if they had none.
    allowed = 3 * (1 + state.ensemble.error * state.scaler.tail_scale / scaler.tail_scale)
    has_moved = (found - predicted)[near].abs().median() > allowed
    return bool(has_moved or ((found > 0) & (predicted < -2 * allowed)).any())
