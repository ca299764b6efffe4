"""A user's YAML file as plain data, in which every scalar is text or None."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from rareis_torch.inputs.delimited import read_text
from rareis_torch.io.files import write_text

LARGEST_YAML_BYTES = 20 * 10**6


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
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        hint = " Indent with spaces, not tabs." if has_tab else ""
        raise ValueError(f"{path}, line {line + 1}: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML: {str(error).splitlines()[0]}.") from None


def write_yaml(path: Path, data: Any) -> None:
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    write_text(path, text)
