"""Mending ordinary slips in a command, before Hydra sees them.

A slip with one possible meaning is mended. Where the meaning is a guess, the corrected command is only shown.
"""

from __future__ import annotations

import difflib
import os
import re
from dataclasses import dataclass
from decimal import Decimal

from rareis_torch._utils.shell import shell_command
from rareis_torch.cli.known_keys import GROUPS, common_keys, default_option, keys_of, options
from rareis_torch.cli.typed_text import FREE_TEXT_KEYS, NAME_KEYS, PATH_KEYS

_OWN_CONFIG = ("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd")
_FLAGS_WITH_VALUE = (*_OWN_CONFIG, "--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun")
_FLAGS = (
    *_FLAGS_WITH_VALUE,
    *("--help", "-h", "--hydra-help", "--version", "--resolve", "--run", "-r", "--multirun", "-m"),
    *("--shell-completion", "-sc"),
)
_USUAL_OPTIONS = {
    "var": "value_at_risk",
    "quantile": "value_at_risk",
    **dict.fromkeys(("es", "cvar", "tvar", "cte", "avar"), "expected_shortfall"),
    **dict.fromkeys(("excel", "xlsx"), "workbook"),
    **dict.fromkeys(("mc", "montecarlo"), "crude"),
}
_COUNTS = ("budget", "standalone_budget", "repeats", "batch_size")
_SHARES = ("measure.level", "measure.alpha", "rtol", "problem.weights")
_TEXTS = (*PATH_KEYS, *NAME_KEYS, *FREE_TEXT_KEYS)
_GROUPED_BY_POINT = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d\d0(?![\d.e])")
_DICTS = ("weights", "positions", "scenarios", "output_cell", "per_claim", "per_year")


@dataclass
class _Setting:
    key: str
    value: str

    def __str__(self) -> str:
        return f"{self.key}={self.value}" if self.key else self.value


def is_sweep(arguments: list[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def mended(typed: list[str]) -> list[str]:
    """The arguments as they were meant, with the flags last. Raises `ValueError` where that is a guess."""
    flags, settings = _split(typed)
    # Users' own configuration files have keys and options of their own.
    has_own_files = any(flag.partition("=")[0] in _OWN_CONFIG for flag in flags) or any(
        "hydra.searchpath" in setting.key for setting in settings
    )
    guesses = [] if has_own_files else _mend_names(settings)
    settings = _with_braces_restored(settings)
    for setting in settings:
        setting.value = setting.value.lower() if setting.key == "problem.output" else setting.value
        guesses += _mend_number(setting, is_sweep(typed))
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
    for text in arguments:
        is_amount = text.startswith(("measure.threshold=", "problem."))
        if is_amount and text.partition("=")[0] not in _TEXTS and (number := _GROUPED_BY_POINT.search(text)):
            found.append(f"{number[0]} is read as {float(number[0]):g}. Write thousands without a separator.")
    return found


def _split(typed: list[str]) -> tuple[list[str], list[_Setting]]:
    """Hydra's flags, and the settings. `--key value` and `key = value` are settings too."""
    flags, settings, rest = list[str](), list[_Setting](), list(typed)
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
            settings.append(_Setting("", word))
        elif equals and re.fullmatch(r"[-+]*[\w.@/-]+", key):
            settings.append(_Setting(_without_dashes(key), value))
        elif re.fullmatch(r"--?[a-z][\w.-]*", word, re.I) or rest[:1] == ["="]:
            rest = rest[rest[:1] == ["="] :]
            if not rest or rest[0].startswith("--"):
                raise ValueError(
                    f"{word} is not an option. Settings have the form key=value; see rareis --help."
                )
            settings.append(_Setting(_without_dashes(word), rest.pop(0)))
        elif not settings or not _join(settings[-1], word, rest):
            raise ValueError(_stray(word, settings))
    return flags, settings


def _without_dashes(key: str) -> str:
    return key.lstrip("-").replace("-", "_") if key.startswith("-") else key


def _join(setting: _Setting, word: str, rest: list[str]) -> bool:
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


def _stray(word: str, before: list[_Setting]) -> str:
    if not before and (near := difflib.get_close_matches(word, ("summarize", "export"), 1)):
        return f"There is no command {word}. Did you mean: rareis {near[0]}"
    if not before and word.lower().endswith((".xlsx", ".xlsm")):
        model = ["rareis", "problem=workbook", f"problem.workbook={word}", "problem.output_cell=..."]
        return f"A file needs its key. If this one is your model, run: {shell_command(model)}"
    advice = f" If it belongs to {before[-1].key}, put the whole setting in quotes." if before else ""
    return f"{word!r} is not of the form key=value.{advice} See rareis --help."


def _mend_names(settings: list[_Setting]) -> list[str]:
    """Mend groups, options and keys in place, and return the reasons for any guesses."""
    guesses = []
    for setting in settings:
        if setting.key.lower() in GROUPS:
            setting.key = setting.key.lower()
            guesses += _mend_option(setting)
    if any(setting.key.lstrip("+") == "experiment" for setting in settings):
        # An experiment chooses options, which only Hydra can work out.
        return guesses
    # A key that only one problem has, such as prices, chooses that problem for the other keys too.
    for may_guess in (False, True):
        for setting in list(settings):
            if re.match(r"(?!hydra\b)\w[\w.]*$", setting.key):
                guesses += _mend_key(setting, settings, may_guess)
    return guesses


def _mend_option(setting: _Setting) -> list[str]:
    known, guesses = options(setting.key), []
    if setting.key != "surrogate" and re.fullmatch(r"\[[^\]]*,[^\]]*\]", setting.value):
        raise ValueError(_one_at_a_time(setting.key, setting.value[1:-1]))

    def meant(found: re.Match[str]) -> str:
        plain = re.sub("[_-]", "", found[0].lower())
        same = [own for own in known if own.replace("_", "") == plain or own == _USUAL_OPTIONS.get(plain)]
        if same or found[0] == "null":
            return (same or ["null"])[0]
        if not (near := difflib.get_close_matches(found[0].lower(), known, 1)):
            raise ValueError(f"There is no {setting}. The choices are {', '.join(known)}.")
        guesses.append(f"There is no {setting.key}={found[0]}.")
        return near[0]

    # Hydra's functions, such as glob(*), are left to it.
    if "(" not in setting.value:
        setting.value = re.sub(r"[\w.-]+", meant, setting.value)
    return guesses


def _one_at_a_time(key: str, values: str) -> str:
    both = " Without a measure, it gives both VaR and ES." * (key == "measure")
    return f"A run takes one {key}.{both} For a run of each, write -m {key}={values}."


def several_values(setting: str) -> str:
    """The advice for key=a,b outside a sweep."""
    key, _, values = setting.partition("=")
    if key in GROUPS[:3]:
        return _one_at_a_time(key, values)
    if re.search(r"\d,\d", values):
        return (
            f"{setting} has several values. Write a number as 1234.5, without a comma. For a run of "
            "each value, add -m. A list is written [a,b]."
        )
    return f"{setting} has several values. Add -m for a sweep, or write a list as [a,b]."


def _mend_key(setting: _Setting, settings: list[_Setting], may_guess: bool) -> list[str]:
    chosen = {own.key: re.findall(r"\w+", own.value) for own in settings if own.key in GROUPS}
    known = [*GROUPS, *common_keys()]
    for group in GROUPS[:-1]:
        usual = [default_option(group, problem) for problem in chosen.get("problem") or [None]]  # type: ignore[list-item]
        is_function = any(own.key == group and "(" in own.value for own in settings)
        for option in options(group) if is_function else chosen.get(group, usual):
            known += keys_of(group, option) if option in options(group) else []
    if setting.key in known or any(setting.key.startswith(f"{key}.") for key in known if "." in key):
        return []
    typed = "level" if setting.key.lower() in ("confidence", "confidence_level") else setting.key
    if len(same := _same_name(typed, known)) == 1:
        setting.key = same[0]
        return []
    others = [
        (key, _Setting(group, option))
        for group in GROUPS[:-1]
        for option in options(group)
        for key in keys_of(group, option)
    ]
    owners = [(key, choice) for key, choice in others if _same_name(typed, [key])]
    free = [(key, choice) for key, choice in owners if choice.key not in chosen]
    if not same and len(free) == 1 and (may_guess or free[0][1].key == "problem"):
        setting.key = free[0][0]
        settings.insert(settings.index(setting), free[0][1])
        return []
    if not may_guess:
        return []
    if same:
        raise ValueError(f"{typed} could mean {' or '.join(same)}. Write the one that you mean.")
    if owners:
        # A measure's key is the likelier meaning than that of one of the many examples.
        ranked = sorted((choice for _, choice in free or owners), key=lambda own: own.key != "measure")
        choices = list(dict.fromkeys(map(str, ranked)))
        raise ValueError(
            f"{typed} is not a key of the chosen options. It belongs to {' or '.join(choices[:3])}."
        )
    by_name = {key.rpartition(".")[2]: key for key in reversed([*known, *(key for key, _ in others)])}
    near = difflib.get_close_matches(typed.lower().rpartition(".")[2], by_name, 1, 0.7)
    if not near:
        raise ValueError(
            f"{typed} is not a key of the chosen options. To list their keys, replace it by --help and "
            "keep the rest."
        )
    setting.key = near[0] if near[0] in GROUPS else by_name[near[0]]
    if setting.key not in known:
        setting.key = near[0]
    further = _mend_option(setting) if setting.key in GROUPS else _mend_key(setting, settings, True)
    return [f"There is no key {typed}.", *further]


def _same_name(typed: str, keys: list[str]) -> list[str]:
    """The keys that `typed` is, but for its letter case and a group that was left out."""
    found = {key for key in keys if key == typed.lower() or key.endswith(f".{typed.lower()}")}
    # The worst case of a convex event has a radius of its own.
    return sorted(found - {"worst_case.radius"} if "problem.radius" in found else found)


def _with_braces_restored(settings: list[_Setting]) -> list[_Setting]:
    """Without quotes, a shell turns key={a:1,b:2} into key=a:1 key=b:2."""
    joined: list[_Setting] = []
    for setting in settings:
        last = joined[-1] if joined else _Setting("", "")
        is_pair = last.key == setting.key and re.match(r"[^{}]{2,}:|\w:(?![\\/])|\d+%?$", setting.value)
        if is_pair and setting.key.removeprefix("problem.") in _DICTS and ":" in last.value:
            last.value = f"{{{last.value.removeprefix('{').removesuffix('}')},{setting.value}}}"
        else:
            joined.append(setting)
    return joined


def _mend_number(setting: _Setting, in_sweep: bool) -> list[str]:
    """Percentages, decimal commas and separators of thousands. In a sweep, a comma may separate values."""
    typed, key = str(setting), setting.key
    if key in _COUNTS and re.fullmatch(r"[1-9]\d{0,2}(?:([,.' ])\d{3})(?:\1\d{3})*", setting.value):
        if in_sweep and "," in setting.value and ",0" not in setting.value:
            return []
        setting.value = re.sub(r"\D", "", setting.value)
        return [f"{typed} is ambiguous."] * ("." in typed or (in_sweep and "," in typed))
    if key in _COUNTS and (found := re.fullmatch(r"(\d+(?:\.\d+)?)([km])", setting.value, re.I)):
        setting.value = str(int(Decimal(found[1]) * (1000 if found[2] in "kK" else 10**6)))
    if key in _COUNTS and in_sweep and ",0" in setting.value:
        setting.value = re.sub(r",(?=0\d\d\b)", "", setting.value)
        return [f"In a sweep, the commas of {typed} separate values."]
    guesses = []
    if key == "measure.level" and re.fullmatch(r"0,\d+(,0,\d+)+", setting.value):
        setting.value = re.sub(r"(?<!\d)0,", "0.", setting.value)
        guesses.append(f"In {typed}, commas also separate values.")
    has_decimal_comma = re.fullmatch(r"0,\d+|\d+,\d+%" if in_sweep else r"-?\d+,\d+%?", setting.value)
    if has_decimal_comma and key not in _TEXTS:
        if key in _SHARES[:3]:
            setting.value = setting.value.replace(",", ".")
        elif not in_sweep and re.fullmatch(r"-?0,\d+|.*,\d{3}", setting.value) and key != "seed":
            setting.value = setting.value.replace(",", "." if setting.value.lstrip("-")[0] == "0" else "")
            guesses.append(f"{typed} is not a number.")
    if key in _SHARES and not setting.value.startswith("{"):
        setting.value = re.sub(r"(\d*\.?\d+) ?%", lambda found: _hundredths(found[1]), setting.value)
    if key == "measure.level" and re.fullmatch(r"[5-9]\d(\.\d+)?(,[5-9]\d(\.\d+)?)*", setting.value):
        setting.value = ",".join(map(_hundredths, setting.value.split(",")))
        guesses.append("A level lies between 0 and 1.")
    return guesses


def _hundredths(number: str) -> str:
    return f"{Decimal(number).scaleb(-2).normalize():f}"
