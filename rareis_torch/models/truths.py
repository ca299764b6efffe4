"""The ready-made problems whose loss has a known law."""

from __future__ import annotations

from typing import Any

from rareis_torch.models.alm import alm, alm_law
from rareis_torch.models.case_studies import CASE_STUDIES
from rareis_torch.models.known_law import KnownLaw


def known_law(name: str, **keys: Any) -> KnownLaw | None:
    """The law of the problem with this name and these config keys, if there is one."""
    if name in CASE_STUDIES:
        return CASE_STUDIES[name].law()
    return alm_law() if name == "alm" and keys == alm.__kwdefaults__ else None
