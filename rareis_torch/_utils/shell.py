"""Commands that are printed for users to paste into their shell."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable


def shell_word(word: object) -> str:
    text = str(word)
    if sys.platform == "win32":
        # cmd knows no single quotes, and PowerShell takes double ones too.
        is_plain = re.fullmatch(r"[\w=+:./\\-]+", text)
        return text if is_plain else '"' + subprocess.list2cmdline([f" {text}"])[2:]
    # Hydra's own single quotes read best inside double ones, where the shell would expand nothing.
    return f'"{text}"' if "'" in text and not set(text) & set('"$`!\\') else shlex.quote(text)


def shell_command(words: Iterable[object]) -> str:
    return " ".join(map(shell_word, words))
