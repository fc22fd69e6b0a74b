"""Counts how often λ is right, refused, too wide to decide, or wrong."""

import collections
import math
import multiprocessing
import sys
import time
import warnings

import jax
import numpy as np

import jaxepi as je

from .models import declared, generated
from .simulation import growth_rate

# What the steps of the simulation may be off by, per day.
_STEP_ERROR = 2e-5


def compare(seed: int) -> tuple[str, bool, float, str]:
    """The outcome, whether λ is known to 1%, the simulation's error per day, and a line on it."""
    draft = generated(seed)
    jax.config.update("jax_enable_x64", draft.double)
    slope, error = growth_rate(draft)
    began = time.perf_counter()
    about = ", ".join(name for name in draft.ingredients if name != "none")
    about = f"simulated {slope:.5g} ± {error:.1g}; float{64 if draft.double else 32}, {about}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rate = je.threshold(declared(draft), key=seed)
    except je.ThresholdError as refusal:
        return "refused", False, error / draft.days, f"{seed} refused: {refusal}; {about}"
    reach = 4 * math.hypot(rate.error, error) + _STEP_ERROR * draft.days
    if not abs(rate.value - slope) <= reach:
        outcome = "wrong"
    elif rate.verdict == "undecided" and abs(slope) > 4 * error:
        outcome = "too wide"
    else:
        outcome = "right"
    sharp = bool(rate.error < abs(rate.value) / 100)
    how = f"{rate.method}, {time.perf_counter() - began:.0f} s"
    return outcome, sharp, error / draft.days, f"{seed} {outcome}: {rate:} ({how}); {about}"


def main() -> None:
    """Print each model's outcome, and then the counts."""
    first, count = map(int, sys.argv[1:])
    rows = []
    # Each worker is replaced now and then, to free the code that it has compiled.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
        for row in pool.imap_unordered(compare, range(first, first + count), chunksize=3):
            print(row[-1], flush=True)
            rows.append(row)
    outcomes, sharp, errors, _ = zip(*rows, strict=True)
    print(dict(collections.Counter(outcomes)), f"with an error below 1% of λ: {sum(sharp)}")
    print("The simulation's errors per day, at 50% and 90%:", np.quantile(errors, [0.5, 0.9]))
