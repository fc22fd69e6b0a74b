"""Linear independence, judged against the uncertainty of each entry and so free of units."""

import numpy as np
from jaxtyping import Float

from ..thresholds.shapes import HostVector

# An entry counts as nonzero when it is this many times its own scatter.
_SIGNIFICANT = 30


class Span:
    """The span of the vectors added so far.

    Each vector comes in several copies: the first is computed from the inputs as given, and the
    others from inputs moved by their rounding error. Gaussian elimination runs on every copy. What
    is left of a dependent vector is noise, which differs between the copies by as much as its size.
    """

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.margin = np.inf
        """The least ratio of a pivot to its scatter."""
        self._reduced: list[tuple[int, np.ndarray]] = []

    def add(self, label: str, copies: Float[np.ndarray, "copies coordinates"]) -> None:
        """Take in the copies of a vector, if it is independent of the others."""
        if len(self.labels) == copies.shape[1]:
            return
        left, gross = copies, np.abs(copies[0])
        for pivot, earlier in self._reduced:
            part = left[:, [pivot]] * earlier
            left, gross = left - part, gross + np.abs(part[0])
        scatter = np.sqrt(np.mean(_relative(left[1:] - left[0], gross) ** 2, axis=0))
        clarity = np.abs(_relative(left[0], gross)) / (scatter + np.finfo(float).eps)
        pivot = int(clarity.argmax())
        if clarity[pivot] > _SIGNIFICANT:
            self.labels.append(label)
            self.margin = min(self.margin, float(clarity[pivot]))
            self._reduced.append((pivot, left / left[:, [pivot]]))


def _relative(values: Float[np.ndarray, "... n"], sizes: HostVector) -> Float[np.ndarray, "... n"]:
    """Dividing before squaring keeps very small units from underflowing."""
    return values / np.where(sizes > 0, sizes, np.inf)
