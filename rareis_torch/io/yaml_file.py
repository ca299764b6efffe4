"""A user's YAML file as plain data, in which every scalar is text or None."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from rareis_torch.io.files import write_text
from rareis_torch.io.tables.delimited import read_text

LARGEST_YAML_BYTES = 20 * 10**6
_DEEPEST = 20
# What aliases may add, in values. A shared distribution for each of 100,000 inputs fits.
_MOST_REPEATED = 10**7


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """YAML 1.1 takes `no` for False, 010 for 8 and 1e-3 for text, so its guesses are turned off."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} occurs twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:null", re.compile("^(?:~|null|)$"), ["~", "n", ""])
_Loader.add_implicit_resolver("tag:yaml.org,2002:merge", re.compile("^<<$"), ["<"])


def read_yaml(path: Path, encoding: str | None = None) -> Any:
    if path.is_file() and (size := path.stat().st_size) > LARGEST_YAML_BYTES:
        raise ValueError(f"{path} has {size / 1e6:.0f} MB; the limit is {LARGEST_YAML_BYTES / 1e6:.0f} MB.")
    text, _ = read_text(path, encoding)
    try:
        _check_shape(path, text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        hint = " Indent with spaces, not tabs." if has_tab else ""
        if "'!" in "".join(text.split("\n")[line : line + 1]):
            hint = """ Put the whole cell in double quotes, as in "'Cash flow'!B2"."""
        raise ValueError(f"{path}, line {line + 1}: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML: {str(error).splitlines()[0]}.") from None


def _check_shape(path: Path, text: str) -> None:
    """Refuse deep nesting, which crashes the parser, and aliases that multiply without end."""
    sizes: dict[str | None, float] = {}
    # The anchor of each list or mapping that is open, and its size so far.
    nested: list[list[Any]] = [[None, 0]]
    repeated = 0.0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            nested.append([event.anchor, 1])
            sizes[event.anchor] = math.inf
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size = nested.pop()
            sizes[anchor] = size
            nested[-1][1] += size
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) / 10
            nested[-1][1] += sizes[event.anchor]
        elif isinstance(event, yaml.AliasEvent):
            repeated += sizes.get(event.anchor, 0)
            nested[-1][1] += sizes.get(event.anchor, 0)
        if len(nested) > _DEEPEST + 1 or repeated > _MOST_REPEATED:
            cause = f"its aliases repeat more than {_MOST_REPEATED:,} values"
            cause = f"it is nested more than {_DEEPEST} deep" if len(nested) > _DEEPEST + 1 else cause
            raise ValueError(f"{path} is refused: {cause}, which is the limit.")


def write_yaml(path: Path, data: Any) -> None:
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    write_text(path, text)
