"""Whether the calls in a store are of today's model, and when they were made."""

from __future__ import annotations

import datetime
from contextlib import suppress

from rareis_torch._utils.formatting import listed
from rareis_torch.blackbox import BlackBox, Program, Workbook
from rareis_torch.blackbox.fingerprint import (
    SCHEME,
    changed_pieces,
    derived_pieces,
    fingerprint_of,
    opaque_pieces,
)
from rareis_torch.runs.store import Store


class OtherRun(ValueError):
    """A store was made for another run, and cannot serve this one."""

    @classmethod
    def of(cls, store: Store, how: str, advice: str = "") -> OtherRun:
        return cls(f"The store {store.path} was made {how}. Name a new store for a new run.{advice}")


class Provenance:
    """Refuses a store whose label or fingerprint is not the model's, and keeps both up to date.

    Attributes:
        state: The pieces that the model changes by itself, such as counters. No other may differ.
        dates: The days on which the first and the last stored call were made.
        doubts: Why a change of the model could have gone unseen.
    """

    def __init__(self, store: Store, model: BlackBox) -> None:
        self._store, self._model = store, model
        self._pieces = fingerprint_of(model.fn)
        self.state, self.doubts = set[str](), list[str]()
        self._has_called = self._has_noted_state = False
        # Release 0.2.0 kept no dates, so the file's own has to do.
        self.dates: list[str] = store.fact("dates") or [_day(store.modified)] * 2
        if store.n_batches():
            self._check_label()
        if store.has_outputs():
            self._check_fingerprint()
        else:
            self.dates = [_day()] * 2

    def before_calls_are_stored(self) -> None:
        if not self._has_called:
            self._store.set_fact("label", {"version": self._model.version})
            self.dates = [self.dates[0], _day()]
            self.keep_dates()
            self._keep_fingerprint()
            self._has_called = True
        elif self.dates[1] != _day():
            self.dates = [self.dates[0], _day()]
            self.keep_dates()

    def after_calls_are_stored(self) -> None:
        if not self._has_noted_state:
            self._note_state()

    def note_own_files(self, names: set[str]) -> None:
        """Add the files that a program writes itself to its state."""
        if self._has_called and not names <= self.state:
            self.state |= names
            self._keep_fingerprint()

    def note_mixed_files(self, names: set[str]) -> None:
        """Have neither version of these files match, since stored calls may have read either."""
        if self._has_called and names:
            self._pieces |= dict.fromkeys(names, "edited during a call")
            self._keep_fingerprint()

    def keep_dates(self) -> None:
        self._store.set_fact("dates", self.dates)

    def close(self) -> None:
        if self._has_called:
            with suppress(OSError):
                self._note_state()

    def _check_label(self) -> None:
        own, as_typed = self._model.version, self._store.fact("label")
        stored = (as_typed or self._store.fact("run"))["version"]
        if stored != own and (as_typed or stored not in _as_hydra_read(own)):
            raise OtherRun.of(self._store, f"with version {stored!r:.300}, and this run has {own!r:.300}")

    def _check_fingerprint(self) -> None:
        model, stored = self._model, self._store.fact("model")
        if stored is None:
            return
        scheme, self.state = stored.get("scheme", 1), set(stored["state"])
        pieces = self._pieces if scheme == SCHEME else fingerprint_of(model.fn, scheme)
        if not model.fingerprint:
            return
        if changed := changed_pieces(stored["pieces"], pieces, self.state):
            # Finding the derived pieces reads the whole model again, so an unchanged model is spared.
            changed = changed_pieces(stored["pieces"], pieces, self.state | derived_pieces(model.fn))
        if changed:
            if isinstance(model.fn, Workbook):
                changed = [name.removeprefix("model.") for name in changed]
            raise OtherRun.of(
                self._store,
                f"for another model (changed: {listed(changed, 5)})",
                " If its outputs are as before, as after mending a crash, set fingerprint=False.",
            )
        if scheme == 1 and isinstance(model.fn, Program):
            self._doubt_edited_files(stored["pieces"])
        if model.version is None and not model.recheck and (opaque := opaque_pieces(model.fn)):
            self.doubts.append(
                f"The store's fingerprint cannot see into {listed(opaque, 3)}, so it would not notice a "
                "change there since the stored calls were made. Give the model a version and change it with "
                "the model, or set recheck=3 to repeat some of the stored calls."
            )

    def _doubt_edited_files(self, stored: dict[str, str]) -> None:
        """Release 0.2.0 took an edit during a run for the program's own doing, and ignored the file."""
        code = ("model.file ", "model.argument 0 ", "model.argument 1 ")
        edited = {name for name in self.state & stored.keys() & self._pieces.keys() if name.startswith(code)}
        if edited:
            self.doubts.append(
                "A file of the program changed while the store was being filled "
                f"({listed(sorted(edited), 3)}). If you edited it, the stored calls are of two models: start "
                "a new run."
            )

    def _note_state(self) -> None:
        self._has_noted_state = True
        if isinstance(self._model.fn, Program):
            return
        changed = changed_pieces(self._pieces, fingerprint_of(self._model.fn), self.state)
        # A model does not rewrite its own source, so a change there is the user's.
        if changed := [name for name in changed if ".import " not in name]:
            self.state.update(changed)
            self._keep_fingerprint()

    def _keep_fingerprint(self) -> None:
        self._store.set_fact("model", {"scheme": SCHEME, "pieces": self._pieces, "state": sorted(self.state)})


def _as_hydra_read(label: str | None) -> list[str]:
    """What the command of release 0.2.0 stored for a label that looks like a number or a truth value."""
    found = [label.capitalize()] if label is not None and label.lower() in ("true", "false") else []
    for kind in (int, float):
        with suppress(TypeError, ValueError):
            return [str(kind(label))]  # type: ignore[arg-type]
    return found


def _day(timestamp: float | None = None) -> str:
    return str(datetime.date.today() if timestamp is None else datetime.date.fromtimestamp(timestamp))
