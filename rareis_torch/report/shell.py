"""Self-contained HTML pages in one style. Whatever is put into a template is escaped, unless it is Markup."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rareis_torch.io.files import write_text


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("rareis_torch.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def rendered(template: str, **values: Any) -> str:
    """A file of `templates/`, filled in. A page extends `shell.html`, and needs a `title`."""
    return _environment().get_template(template).render(values)


def write_page(path: str | os.PathLike[str], html: str) -> Path:
    write_text(path, html)
    return Path(path)
