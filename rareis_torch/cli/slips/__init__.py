"""Mending ordinary slips in a command, before Hydra sees them.

A slip with one possible meaning is mended. Where the meaning is a guess, the corrected command is only shown.
"""

from __future__ import annotations

import re

from rareis_torch._utils.shell import shell_command
from rareis_torch.cli.slips.names import mend_names, several_values
from rareis_torch.cli.slips.numbers import mend_number, thousands_point
from rareis_torch.cli.slips.words import OWN_CONFIG, split, with_braces_restored

__all__ = ["doubts", "is_sweep", "mended", "several_values"]


def is_sweep(arguments: list[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def mended(typed: list[str]) -> list[str]:
    """The arguments as they were meant, with the flags last. Raises `ValueError` where that is a guess."""
    flags, settings = split(typed)
    # Users' own configuration files have keys and options of their own.
    has_own_files = any(flag.partition("=")[0] in OWN_CONFIG for flag in flags) or any(
        "hydra.searchpath" in setting.key for setting in settings
    )
    guesses = [] if has_own_files else mend_names(settings)
    settings = with_braces_restored(settings)
    for setting in settings:
        if setting.key == "problem.output" and setting.value.lower() in ("loss", "profit", "limit_state"):
            setting.value = setting.value.lower()
        elif setting.key == "problem.output" and "!" in setting.value:
            setting.key = "problem.output_cell"
            guesses.append("problem.output is loss, profit or limit_state, and not a cell.")
        guesses += mend_number(setting, is_sweep(typed))
    arguments = [*map(str, settings), *flags]
    if guesses:
        raise ValueError(f"{guesses[0]} Did you mean: {shell_command(['rareis', *arguments])}")
    return arguments


def doubts(arguments: list[str]) -> list[str]:
    """What is valid, and runs as typed, but may not be what was meant."""
    keys = [text.partition("=")[0] for text in arguments if re.match(r"\w[\w.]*=", text)]
    found = [
        f"{key} is given more than once, and only the last counts."
        for key in dict.fromkeys(keys)
        if keys.count(key) > 1
    ]
    return found + list(filter(None, map(thousands_point, arguments)))
