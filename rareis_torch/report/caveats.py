"""Every reason for doubt that a page holds, gathered for its top."""

from __future__ import annotations

from collections.abc import Sequence

from rareis_torch._utils import formatting
from rareis_torch.report.answers import described
from rareis_torch.report.content import Job, Section, clipped
from rareis_torch.result import Estimate
from rareis_torch.result.background import with_doubts

_MOST_WARNINGS, _LONGEST_WARNING = 40, 2000


def caveats(results: dict[str, Estimate], job: Job, sections: Sequence[Section]) -> list[str]:
    """Each once, with the measures that it concerns unless it concerns them all."""
    concerned: dict[str, list[str]] = {}
    for name, result in results.items():
        extra, own = job.extras.get(name, {}), with_doubts(result.warnings, result.setup.facts)
        own += [
            f"The error of the fit: {text}" for text in (extra.get("fit_error") or {}).get("warnings", ())
        ]
        if share := (extra.get("repeated") or {}).get("warned"):
            own.append(f"{100 * share:.3g}% of the repeated runs gave a warning.")
        if name in job.standalone:
            own += [f"Standalone capital: {text}" for text in job.standalone[name].warnings]
        for text in dict.fromkeys(own):
            concerned.setdefault(text, []).append(described(result)[0])
    texts = [
        text if len(titles) == len(results) else f"{formatting.listed(titles)}: {text}"
        for text, titles in concerned.items()
    ]
    # Several sections may rest on the same few calls.
    places: dict[str, list[str]] = {}
    for section in sections:
        for text in dict.fromkeys(section.warnings):
            places.setdefault(text, []).append(f"“{section.title}”")
    texts += [f"In {' and '.join(titles)}: {text}" for text, titles in places.items()]
    more = len(texts) - _MOST_WARNINGS
    shown = [clipped(text, _LONGEST_WARNING) for text in texts[:_MOST_WARNINGS]]
    return shown + [f"There are {more:,} more, in the result itself or further down."] * (more > 0)
