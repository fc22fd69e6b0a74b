"""Progress bars, shown only in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence

from tqdm import tqdm


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextlib.contextmanager
def stages(names: Sequence[str], wanted: bool) -> Iterator[Callable[[], None]]:
    """Shows the stage that is under way, and gives a function that moves on to the next."""
    layout, hidden = "{desc} (stage {n_fmt} of {total_fmt})", not (wanted and is_watched())
    with tqdm(
        desc=names[0], total=len(names), initial=1, bar_format=layout, leave=False, disable=hidden
    ) as bar:
        later = iter(names[1:])

        def next_stage() -> None:
            bar.update()
            bar.set_description_str(next(later))

        yield next_stage


@contextlib.contextmanager
def counting(name: str, wanted: bool) -> Iterator[Callable[[], object]]:
    """Counts steps whose total is not known, once they have taken a while."""
    layout, hidden = "{desc}: {n_fmt} in {elapsed}", not (wanted and is_watched())
    with tqdm(desc=name, bar_format=layout, leave=False, disable=hidden, delay=2) as bar:
        yield bar.update
