"""Model files, in TOML."""

from .reading import ModelFile, from_text, read_file
from .writing import save, to_text

__all__ = ["ModelFile", "from_text", "read_file", "save", "to_text"]
