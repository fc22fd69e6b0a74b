"""Errors, kept as values so that the rest of a report goes on."""

import dataclasses
import re
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_SENTENCE_BREAK = re.compile(r"(?<=\.)\s+(?=[A-Z])")


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands in for a part of a report that cannot be given.

    Attributes:
        reason: why, in one sentence.
        advice: what might help, if anything is known to.
    """

    reason: str
    advice: str = ""

    def __str__(self) -> str:
        return self.reason


def attempt(task: Callable[[], T]) -> T | Missing:
    """The result of the task, or why it failed."""
    try:
        return task()
    except ValueError as error:
        return Missing(*_SENTENCE_BREAK.split(str(error), maxsplit=1))
