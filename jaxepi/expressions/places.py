"""Which part of a declaration an error is about, so that a file's reader can give the line."""

import contextlib
from collections.abc import Iterator

from ..errors import ModelError

Place = tuple[str | int, ...]
"""Keys and positions, such as `("flows", 2)` or `("parameters", "beta")`."""


@contextlib.contextmanager
def about(*place: str | int) -> Iterator[None]:
    """Marks any error with this place, unless it has one."""
    try:
        yield
    except ModelError as error:
        vars(error).setdefault("place", place)
        raise


def error_about(place: Place, message: str) -> ModelError:
    """An error that is marked with a place."""
    error = ModelError(message)
    vars(error)["place"] = place
    return error


def place_of(error: ModelError) -> Place:
    """The mark on an error, or the empty place."""
    return vars(error).get("place", ())


def excerpt(value: object) -> str:
    """The value as a message quotes it."""
    shown = repr(value)
    return shown if len(shown) <= 120 else shown[:117] + "..."
