"""Standard output that outlasts its reader, so that `rareis | head` still saves the run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO


class LastingOutput:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_once_unread():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding_once_unread():
            self._stream.flush()

    @contextmanager
    def _discarding_once_unread(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
