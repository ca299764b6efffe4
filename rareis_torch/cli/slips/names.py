"""Slips in the names of groups, options and keys."""

from __future__ import annotations

import difflib
import re

from rareis_torch.cli.known_keys import GROUPS, common_keys, default_option, keys_of, options
from rareis_torch.cli.slips.words import Setting

_USUAL_OPTIONS = {
    "var": "value_at_risk",
    "quantile": "value_at_risk",
    **dict.fromkeys(("es", "cvar", "tvar", "cte", "avar"), "expected_shortfall"),
    **dict.fromkeys(("excel", "xlsx"), "workbook"),
    **dict.fromkeys(("mc", "montecarlo"), "crude"),
}


def mend_names(settings: list[Setting]) -> list[str]:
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


def _mend_option(setting: Setting) -> list[str]:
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


def _mend_key(setting: Setting, settings: list[Setting], may_guess: bool) -> list[str]:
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
        (key, Setting(group, option))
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
