"""Telling the user's own code from that of installed libraries."""

from __future__ import annotations

import os
import sys
import sysconfig
from pathlib import Path


def is_users_own(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a file of the user's, and not an installed library."""
    if module_name in (None, "__main__") or module_name not in sys.modules:
        return True
    file = getattr(sys.modules[module_name], "__dict__", {}).get("__file__")
    if (
        not isinstance(file, str)
        or not file.endswith(".py")
        or module_name.partition(".")[0] == "rareis_torch"
    ):
        return False
    return is_users_file(file)


def is_users_file(file: str) -> bool:
    is_installed = bool({"site-packages", "dist-packages"} & set(Path(file).parts))
    library = os.path.normcase(sysconfig.get_path("stdlib") + os.sep)
    return not is_installed and not os.path.normcase(file).startswith(library)
