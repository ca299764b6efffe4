"""A run's side of its store: what makes the store this run's own, and what goes in and out."""

from __future__ import annotations

import hashlib
import json
import secrets
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rareis_torch import storage
from rareis_torch.blackbox.fingerprint import changed_pieces, fingerprint_of
from rareis_torch.blackbox.store import Store
from rareis_torch.estimators.base import Allowance, Estimator
from rareis_torch.measures import Reading
from rareis_torch.problems import Risk
from rareis_torch.runs.pending import PendingBatch, Purpose
from rareis_torch.sample import Batch

_MOST_VALUES_COMPARED = 2**16
_MOST_CHANGES_NAMED = 5


def stored_seed(path: Path | None) -> int | None:
    if path is None or not path.exists():
        return None
    with closing(Store(path)) as store:
        return (store.fact("run") or {}).get("seed")


class Journal:
    """The store of one run, open while the driver works. A store of another run is refused."""

    def __init__(self, path: Path, problem: Risk, estimator: Estimator, seed: int) -> None:
        self._problem, model = problem, problem.model
        self._run = {
            "inputs": list(model.inputs.names),
            "parts": model.parts and list(model.parts),
            "output": problem.output,
            "estimator": type(estimator).__name__,
            "version": model.version,
            "seed": seed,
        }
        self._store = Store(path)
        try:
            self._check_run()
            self._pieces = fingerprint_of(model.fn)
            self._state = self._checked_state()
        except BaseException:
            self._store.close()
            raise
        self._has_noted_state = self._has_called = False

    @property
    def identity(self) -> str | None:
        """Tells this store from one that was made anew under its name."""
        return self._store.fact("identity")

    def close(self) -> None:
        try:
            if self._has_called:
                with suppress(OSError):
                    self._note_state()
        finally:
            self._store.close()

    def batches_from(self, first: int) -> list[PendingBatch]:
        return [self._restored(number) for number in range(first, self._store.n_batches())]

    def save(self, number: int, pending: PendingBatch) -> None:
        """Write whatever the store lacks of this batch and its calls."""
        if not pending.is_saved:
            if number == 0:
                self._store.set_fact("run", self._run)
                self._store.set_fact("identity", secrets.token_hex(8))
            facts = {"share": pending.batch.share, **asdict(pending.allowance), **asdict(pending.purpose)}
            arrays = {name: tensor.numpy() for name, tensor in pending.batch.tensors().items()}
            self._store.add_batch(number, facts, arrays | {"x": pending.x})
            pending.is_saved = True
        while pending.unsaved:
            rows, cause = pending.unsaved[0]
            if not self._has_called:
                self._store.set_fact("model", {"pieces": self._pieces, "state": sorted(self._state)})
                self._has_called = True
            self._store.add_calls(number, rows, pending.outputs[rows], cause)
            del pending.unsaved[0]
            if not self._has_noted_state:
                self._note_state()

    def recall(self, question: Any) -> Reading | None:
        """The reading that an earlier run gave to this question, which its surrogates had a part in."""
        text = self._store.fact(_name_of(question))
        if text is None:
            return None
        fields = json.loads(text, object_hook=storage.untagged)
        return Reading(**fields | {key: tuple(fields[key]) for key in ("ci", "log_ci") if fields[key]})

    def remember(self, question: Any, reading: Reading) -> None:
        # Only a shortcut is lost where the store cannot be written.
        with suppress(OSError):
            self._store.set_fact(_name_of(question), json.dumps(storage.plain(asdict(reading), tagged=True)))

    def _check_run(self) -> None:
        stored = self._store.fact("run") if self._store.n_batches() else self._run
        for name, own in self._run.items():
            if stored[name] != own:
                raise self._refusal(f"with {name} {stored[name]!r:.300}, and this run has {own!r:.300}")

    def _checked_state(self) -> set[str]:
        """The pieces that the model changes by itself, such as counters. No other may differ."""
        stored = self._store.fact("model")
        if stored is None or not self._store.has_outputs():
            return set()
        changed = changed_pieces(stored["pieces"], self._pieces, set(stored["state"]))
        if changed and self._problem.model.fingerprint:
            named = ", ".join(changed[:_MOST_CHANGES_NAMED]) + ", ..." * (len(changed) > _MOST_CHANGES_NAMED)
            raise self._refusal(
                f"for another model (changed: {named})",
                " If its outputs are as before, as after mending a crash, set fingerprint=False.",
            )
        return set(stored["state"])

    def _note_state(self) -> None:
        self._has_noted_state = True
        if changed := changed_pieces(self._pieces, fingerprint_of(self._problem.model.fn), self._state):
            self._state.update(changed)
            self._store.set_fact("model", {"pieces": self._pieces, "state": sorted(self._state)})

    def _restored(self, number: int) -> PendingBatch:
        model = self._problem.model
        stored = self._store.batch(number, model.n_outputs)
        facts, x = stored.facts, stored.arrays.pop("x")
        self._check_inputs(stored.arrays["z"], x)
        pending = PendingBatch(
            Batch(share=facts["share"], **{name: torch.from_numpy(a) for name, a in stored.arrays.items()}),
            self._problem,
            Allowance(facts["start"], facts["stop"], facts["learn_only"]),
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

    def _check_inputs(self, z: np.ndarray, x: np.ndarray) -> None:
        """The weights hold only if today's inputs turn the stored normals into the stored scenarios."""
        inputs = self._problem.model.inputs
        if z.shape[1] != inputs.dim:
            raise self._refusal("for other inputs (another copula, or others are fixed)")
        step = max(min(x.size // _MOST_VALUES_COMPARED, len(x) // 256), 1)
        then, now = x[::step], inputs.from_normal(z[::step])
        differs = np.abs(now - then) > 1e-7 * (np.abs(then) + np.median(np.abs(then), 0))
        if differs.any():
            raise self._refusal(
                f"for other inputs (the law of {inputs.names[differs.any(0).argmax()]!r} differs)"
            )

    def _refusal(self, how: str, advice: str = "") -> ValueError:
        return ValueError(
            f"The store {self._store.path} was made {how}. Name a new store for a new run.{advice}"
        )


def _name_of(question: Any) -> str:
    return f"reading {hashlib.sha256(repr(question).encode(errors='replace')).hexdigest()[:32]}"
