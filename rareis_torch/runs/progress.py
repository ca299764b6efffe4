"""The progress bar, on standard error."""

from __future__ import annotations

import shutil
import sys

from tqdm import tqdm


class Progress:
    """Shows the phase, the calls spent and the current interval. With `shown=None`, only on a terminal."""

    def __init__(self, budget: int, shown: bool | None) -> None:
        self.shown = bool(sys.stderr and sys.stderr.isatty()) if shown is None else shown
        # Left to itself, tqdm shows nothing on a terminal that reports no size, as some containers do.
        size = shutil.get_terminal_size()
        layout = "{desc} {bar} {n:,}/{total:,} calls [{elapsed}]{postfix}"
        self._bar = (
            tqdm(total=budget, bar_format=layout, leave=False, ncols=size.columns - 1, nrows=size.lines)
            if self.shown
            else None
        )

    def phase(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(name)

    def spent(self, calls: int) -> None:
        if self._bar is not None:
            self._bar.update(calls)

    def reached(self, calls: int) -> None:
        if self._bar is not None:
            self._bar.update(calls - self._bar.n)

    def interval(self, ci: tuple[float, float]) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"95% interval [{ci[0]:.6g}, {ci[1]:.6g}]")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
