"""Model files, in TOML."""

from .reading import ModelFile, from_text, load, read_file, read_text
from .writing import save, to_text

__all__ = ["ModelFile", "from_text", "load", "read_file", "read_text", "save", "to_text"]
