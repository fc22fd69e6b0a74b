"""A folder that keeps the finished pieces of a job, so that it can be resumed.

It holds `job.json`, which has the number of the format and says what the job is, and a NumPy
archive `piece-N.npz` for each finished piece.
"""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._numerics.types import Numbers
from ..errors import StoreError
from ..io.files import DRAFT_SUFFIX, write_atomically
from ..io.values import Table

FORMAT = 1
_MANIFEST = "job.json"
_INEXACT = ("code", "probes", "piece size")


def fingerprint(values: Numbers) -> str:
    """Stands for an array that is too long to write out."""
    array = np.asarray(values, "<f8")
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


class Store:
    """The store of one job, begun if the folder is new or empty.

    Args:
        folder: where it is.
        identity: all that decides the results, as JSON. It must equal the stored one exactly, but
            that its "code" maps versions to hashes, which are compared where the version is shared.
        probes: computed numbers that must agree with the stored ones to rounding.
        piece_size: the shape of the pieces, if the store is new.

    Attributes:
        piece_size: the shape with which the store was begun, on whatever device that was.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: Mapping[str, object],
        probes: Float[np.ndarray, "..."],
        piece_size: Sequence[int],
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or folder == "":
            raise StoreError(f"store must be the path of a folder, not {folder!r}.")
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise StoreError(f"store must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.piece_size = tuple(piece_size)
        manifest = {"format": FORMAT, **identity, "probes": probes.ravel().tolist()}
        manifest["piece size"] = piece_size if len(piece_size) > 1 else piece_size[0]
        text = json.dumps(manifest, indent=1)
        if (self.folder / _MANIFEST).exists():
            self._check(json.loads(text), np.finfo(probes.dtype))
        elif any(path.suffix != DRAFT_SUFFIX for path in self.folder.iterdir()):
            raise StoreError(
                f"{self.folder} has other files, and no {_MANIFEST}. Use a new folder."
            )
        else:
            write_atomically(self.folder / _MANIFEST, text.encode())

    def has(self, number: int) -> bool:
        """Whether a piece is finished."""
        return self._path(number).exists()

    def write(self, number: int, arrays: Mapping[str, ArrayLike]) -> None:
        """Keep a finished piece."""
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **arrays)
        write_atomically(self._path(number), archive.getvalue())

    def read(self, number: int) -> dict[str, np.ndarray]:
        """A finished piece."""
        path = self._path(number)
        try:
            with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
                return dict(archive)
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise StoreError(
                f"{path} is damaged ({error}). Delete it to compute it again."
            ) from None

    def check_piece(self, fits: bool) -> None:
        """Refuse pieces of another size than the one on record, which would be joined wrongly."""
        if not fits:
            raise StoreError(
                f"The pieces in {self.folder} do not have the size that {_MANIFEST} gives. Use a "
                "new folder."
            )

    def _path(self, number: int) -> Path:
        return self.folder / f"piece-{number}.npz"

    def _check(self, ours: Table, precision: np.finfo) -> None:
        path = self.folder / _MANIFEST
        try:
            theirs = json.loads(path.read_bytes())
            newer, probes = theirs["format"] > FORMAT, np.array(theirs.get("probes", []), float)
            code, sizes = dict(theirs.get("code", {})), np.ravel(theirs.get("piece size", 0))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise StoreError(f"{path} is damaged, or is not jaxepi's. Use a new folder.") from None
        if newer:
            raise StoreError(f"{path} has format {theirs['format']}, which needs a newer jaxepi.")
        changed = [name for name in ours if name not in _INEXACT and theirs.get(name) != ours[name]]
        # A CPU flushes numbers below `tiny` to zero, and a GPU keeps them.
        rounding, least = float(precision.eps) ** 0.75, float(precision.tiny / precision.eps)
        if not changed and not (
            all(code.get(version, own) == own for version, own in ours["code"].items())
            and probes.shape == np.shape(ours["probes"])
            and np.allclose(probes, ours["probes"], rtol=rounding, atol=least, equal_nan=True)
        ):
            changed = ["functions"]
        if changed:
            raise StoreError(
                f"The store {self.folder} was made for another job, which differs in: "
                f"{', '.join(changed)}. Repeat the first call to resume it, or use a new folder."
            )
        if sizes.dtype.kind != "i" or sizes.shape != (len(self.piece_size),) or sizes.min() < 1:
            raise StoreError(f"{path} is damaged, or is not jaxepi's. Use a new folder.")
        self.piece_size = tuple(sizes.tolist())
