"""Writing files that are either whole or absent."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

DRAFT_SUFFIX = ".draft"


def cannot_write(path: str | os.PathLike[str], error: OSError | None = None) -> str:
    """The message for a file that could not be written."""
    reason = "" if error is None else f": {error.strerror}"
    return f"Cannot write {os.fspath(path)}{reason}. Name a file in a folder that you can write to."


def writable(path: Path) -> Path:
    """The path, checked before any long work."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(cannot_write(path))
    return path


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` if all goes well.

    A kill or a power cut leaves what was there before, and at worst a hidden draft.
    """
    draft = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        draft.touch()
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file through a draft."""
    with drafted(path) as draft:
        draft.write_bytes(content)
