"""A run's side of its store: what makes the store this run's own, and what goes in and out."""

from __future__ import annotations

import hashlib
import json
import secrets
from contextlib import closing, suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rareis_torch.estimators.base import BudgetSlice, Estimator
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.inputs.joint import mismatch
from rareis_torch.io import json_files
from rareis_torch.measures import Reading
from rareis_torch.problems import Risk
from rareis_torch.runs.pending import PendingBatch, Purpose
from rareis_torch.runs.provenance import OtherRun, Provenance
from rareis_torch.runs.store import Store
from rareis_torch.sample import Batch

_OTHER_FIT = (
    "The stored calls were drawn from a fit that differs from today's by up to 0.1% of an input's spread. "
    "Another machine's rounding can cause that. If the data have changed, name a new store."
)


def stored_seed(path: Path | None) -> int | None:
    if path is None or not path.exists():
        return None
    with closing(Store(path)) as store:
        return (store.fact("run") or {}).get("seed")


class Checkpoint:
    """The store of one run, open while the driver works. A store of another run is refused."""

    def __init__(self, path: Path, problem: Risk, estimator: Estimator, seed: int) -> None:
        self._problem, model = problem, problem.model
        self._run = {
            "inputs": list(model.columns),
            "scenarios": model.inputs.digest if isinstance(model.inputs, Scenarios) else None,
            "parts": list(model.returned.names) or None,
            "combine": model.returned.description,
            "output": problem.output,
            "estimator": type(estimator).__name__,
            "version": model.version,
            "seed": seed,
        }
        self._store = Store(path)
        try:
            self._check_run()
            self.provenance = Provenance(self._store, model)
        except BaseException:
            self._store.close()
            raise

    @property
    def identity(self) -> str | None:
        """Tells this store from one that was made anew under its name."""
        return self._store.fact("identity")

    def close(self) -> None:
        try:
            self.provenance.close()
        finally:
            self._store.close()

    def batches_from(self, first: int) -> list[PendingBatch]:
        return [self._restored(number) for number in range(first, self._store.n_batches())]

    def save(self, number: int, pending: PendingBatch) -> None:
        """Write whatever the store lacks of this batch and its calls."""
        if not pending.is_saved:
            if number == 0:
                self._store.set_fact("run", self._run)
                self._store.set_fact("label", {"version": self._run["version"]})
                self._store.set_fact("identity", secrets.token_hex(8))
            facts = {"share": pending.batch.share, **asdict(pending.budget_slice), **asdict(pending.purpose)}
            arrays = {name: tensor.numpy() for name, tensor in pending.batch.tensors().items()}
            self._store.add_batch(number, facts, arrays | {"x": pending.x})
            pending.is_saved = True
        while pending.unsaved:
            rows, cause = pending.unsaved[0]
            self.provenance.before_calls_are_stored()
            self._store.add_calls(number, rows, pending.outputs[rows], cause)
            del pending.unsaved[0]
            self.provenance.after_calls_are_stored()

    @property
    def doubts(self) -> list[str]:
        """What any run of this store doubted about how its outputs were read."""
        return self._store.fact("doubts") or []

    def add_doubt(self, text: str) -> None:
        self._store.set_fact("doubts", [*self.doubts, text])

    def recall(self, question: Any) -> Reading | None:
        """The reading that an earlier run gave to this question, which its surrogates had a part in."""
        text = self._store.fact(_name_of(question))
        if text is None:
            return None
        fields = json.loads(text, object_hook=json_files.untagged)
        return Reading(**fields | {key: tuple(fields[key]) for key in ("ci", "log_ci") if fields[key]})

    def remember(self, question: Any, reading: Reading) -> None:
        # Only a shortcut is lost where the store cannot be written.
        with suppress(OSError):
            self.provenance.keep_dates()
            self._store.set_fact(
                _name_of(question), json.dumps(json_files.plain(asdict(reading), tagged=True))
            )

    def _check_run(self) -> None:
        # Stores of release 0.2.0 knew only sums, and no scenario sets.
        stored: dict[str, Any] = {"combine": "sum", "scenarios": None}
        stored |= self._store.fact("run") if self._store.n_batches() else self._run
        if stored["scenarios"] != self._run["scenarios"]:
            if None in (stored["scenarios"], self._run["scenarios"]):
                raise self.refusal("for a scenario set" if stored["scenarios"] else "without a scenario set")
            raise self.refusal("for another scenario set (its values, ids, weights or order differ)")
        for name, own in self._run.items():
            if stored[name] != own and name != "version":
                raise self.refusal(f"with {name} {stored[name]!r:.300}, and this run has {own!r:.300}")

    def _check_inputs(self, inputs: Inputs, z: np.ndarray, x: np.ndarray) -> None:
        if not mismatch(inputs, z, x, rtol=1e-7, fit_rtol=1e-4):
            return
        if how := mismatch(inputs, z, x, rtol=1e-7):
            raise self.refusal(f"for other inputs ({how})")
        if _OTHER_FIT not in self.provenance.doubts:
            self.provenance.doubts.append(_OTHER_FIT)

    def _restored(self, number: int) -> PendingBatch:
        model = self._problem.model
        stored = self._store.batch(number, model.n_outputs)
        facts, x = stored.facts, stored.arrays.pop("x")
        if isinstance(model.inputs, Inputs):
            self._check_inputs(model.inputs, stored.arrays["z"], x[:, : len(model.inputs)])
        pending = PendingBatch(
            Batch(share=facts["share"], **{name: torch.from_numpy(a) for name, a in stored.arrays.items()}),
            self._problem,
            BudgetSlice(facts["start"], facts["stop"], facts["learn_only"], facts.get("is_asked", False)),
            Purpose(facts["estimator"], tuple(facts["measures"])),
            x,
            stored.outputs,
            stored.done,
            stored.failures,
            is_saved=True,
        )
        if model.on_failure == "raise" or not self._store.has_outputs():
            pending.forget_failures()
        return pending

    def refusal(self, how: str, advice: str = "") -> OtherRun:
        return OtherRun.of(self._store, how, advice)


def _name_of(question: Any) -> str:
    text = repr((_source_digest(), question)).encode(errors="replace")
    return f"reading {hashlib.sha256(text).hexdigest()[:32]}"


@cache
def _source_digest() -> str:
    """A reading that other code worked out, even under the same version number, is worked out anew."""
    package = Path(__file__).parent.parent
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()
