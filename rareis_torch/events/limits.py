"""The largest events that are accepted. They are checked before anything of that size is allocated."""

MOST_INPUTS = 10_000
MOST_ROWS = 100_000
MOST_ENTRIES = 10**8
MOST_COLUMNS = 10_000
MOST_MEMBERS = 10_000


def check_size(count: int, most: int, what: str, advice: str = "") -> None:
    if count > most:
        raise ValueError(f"The event has {count:,} {what}, and the limit is {most:,}. {advice}".strip())
