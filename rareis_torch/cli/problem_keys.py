"""The library's messages name its arguments. On the command line, these are keys of the problem."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

_ARGUMENTS = (
    "decimal|date_order|encoding|sheet|return_bound|weights|positions|horizon|values|price_column|replace|"
    "column|date_column|rate_column|claim_column|years|threshold|count|censored|per_claim|per_year|"
    "id|time|weight"
)
_ARGUMENT = re.compile(rf"(?<![\w./])(?=(?:{_ARGUMENTS})=)|(?<=set )(?=encoding\.)")


def with_problem_keys(text: str) -> str:
    return _ARGUMENT.sub("problem.", text)


@contextmanager
def problem_keys_in_errors(*further: str) -> Iterator[None]:
    """`further` arguments are keys of this problem, although elsewhere they are Python's alone."""
    try:
        yield
    except ValueError as error:
        text = with_problem_keys(str(error))
        for argument in further:
            text = re.sub(rf"(?<![\w./])(?={argument}=)", "problem.", text)
        raise ValueError(text) from error
