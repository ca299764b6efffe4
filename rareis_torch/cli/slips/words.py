"""From the words that the shell passes on to flags and settings."""

from __future__ import annotations

import difflib
import os
import re
from dataclasses import dataclass

from rareis_torch._utils.shell import shell_command
from rareis_torch.cli.typed_text import FREE_TEXT_KEYS, NAME_KEYS, PATH_KEYS

OWN_CONFIG = ("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd")
_FLAGS_WITH_VALUE = (*OWN_CONFIG, "--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun")
_FLAGS = (
    *_FLAGS_WITH_VALUE,
    *("--help", "-h", "--hydra-help", "--version", "--resolve", "--run", "-r", "--multirun", "-m"),
    *("--shell-completion", "-sc"),
)
_DICTS = ("weights", "positions", "scenarios", "output_cell", "per_claim", "per_year")


@dataclass
class Setting:
    key: str
    value: str

    def __str__(self) -> str:
        return f"{self.key}={self.value}" if self.key else self.value


def split(typed: list[str]) -> tuple[list[str], list[Setting]]:
    """Hydra's flags, and the settings. `--key value` and `key = value` are settings too."""
    flags, settings, rest = list[str](), list[Setting](), list(typed)
    while rest:
        word = rest.pop(0)
        key, equals, value = word.partition("=")
        is_shortened = len(key) > 3 and key[2:] not in ("hydra", "config") and key.startswith("--")
        if flag := next(
            (own for own in _FLAGS if own == key or (is_shortened and own.startswith(key))), None
        ):
            has_value = flag in _FLAGS_WITH_VALUE and not equals and rest and not re.search("^-|=", rest[0])
            flags += [flag + equals + value, *([rest.pop(0)] if has_value else [])]
        elif word == "help":
            flags.append("--help")
        elif word.startswith("~"):
            settings.append(Setting("", word))
        elif equals and re.fullmatch(r"[-+]*[\w.@/-]+", key):
            settings.append(Setting(_without_dashes(key), value))
        elif re.fullmatch(r"--?[a-z][\w.-]*", word, re.I) or rest[:1] == ["="]:
            rest = rest[rest[:1] == ["="] :]
            if not rest or rest[0].startswith("--"):
                raise ValueError(
                    f"{word} is not an option. Settings have the form key=value; see rareis --help."
                )
            settings.append(Setting(_without_dashes(word), rest.pop(0)))
        elif not settings or not _join(settings[-1], word, rest):
            raise ValueError(_stray(word, settings))
    return flags, settings


def with_braces_restored(settings: list[Setting]) -> list[Setting]:
    """Without quotes, a shell turns key={a:1,b:2} into key=a:1 key=b:2."""
    joined: list[Setting] = []
    for setting in settings:
        last = joined[-1] if joined else Setting("", "")
        is_pair = last.key == setting.key and re.match(r"[^{}]{2,}:|\w:(?![\\/])|\d+%?$", setting.value)
        if is_pair and setting.key.removeprefix("problem.") in _DICTS and ":" in last.value:
            last.value = f"{{{last.value.removeprefix('{').removesuffix('}')},{setting.value}}}"
        else:
            joined.append(setting)
    return joined


def _without_dashes(key: str) -> str:
    return key.lstrip("-").replace("-", "_") if key.startswith("-") else key


def _join(setting: Setting, word: str, rest: list[str]) -> bool:
    """Put back together a value that the shell has split at its spaces. It may take words from `rest`."""
    name = setting.key.rpartition(".")[2]
    is_open = any(setting.value.count(a) > setting.value.count(b) for a, b in ("{}", "[]"))
    is_text = any(key.rpartition(".")[2] == name for key in (*NAME_KEYS, *FREE_TEXT_KEYS))
    if is_open or is_text or not setting.value or setting.value.endswith(","):
        setting.value = f"{setting.value} {word}".lstrip()
        return True
    for n in range(len(rest) + 1) if any(key.rpartition(".")[2] == name for key in PATH_KEYS) else ():
        path = " ".join([setting.value, word, *rest[:n]])
        if os.path.exists(os.path.expanduser(re.sub(r"(?<=\.py):\w+$", "", path))):
            setting.value, rest[:] = path, rest[n:]
            return True
    return False


def _stray(word: str, before: list[Setting]) -> str:
    if not before and (near := difflib.get_close_matches(word, ("summarize", "export"), 1)):
        return f"There is no command {word}. Did you mean: rareis {near[0]}"
    if not before and word.lower().endswith((".xlsx", ".xlsm")):
        model = ["rareis", "problem=workbook", f"problem.workbook={word}", "problem.output_cell=..."]
        return f"A file needs its key. If this one is your model, run: {shell_command(model)}"
    advice = f" If it belongs to {before[-1].key}, put the whole setting in quotes." if before else ""
    return f"{word!r} is not of the form key=value.{advice} See rareis --help."
