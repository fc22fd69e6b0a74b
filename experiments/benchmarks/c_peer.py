"""The speed that is to be had: c_peer.c, compiled for this processor. It needs GCC and glibc."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

LANES = 32
FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp", "-fPIC"]


def solver(
    table: np.ndarray, exits: np.ndarray, initial: np.ndarray, ts: np.ndarray, dt: float
) -> Callable[[int], np.ndarray]:
    """From a number of paths to those, shaped (paths, times, compartments)."""
    braces = str.maketrans("[]", "{}")
    numbers = {"TABLE": table, "EXITS": exits, "INITIAL": initial}
    defined = [f"-D{name}={x.tolist()}".translate(braces) for name, x in numbers.items()]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), f"{folder}/peer.so"
        subprocess.run(
            ["gcc", "-c", *FLAGS, *defined, source, "-o", f"{folder}/peer.o"], check=True
        )
        # Linking with -ffast-math would flush subnormal numbers for the whole process.
        linking = ["-shared", "-fopenmp", f"{folder}/peer.o", "-lm", "-lmvec", "-o", library]
        subprocess.run(["gcc", *linking], check=True)
        simulate = ctypes.CDLL(library).simulate
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    simulate.argtypes = [ctypes.c_int, ctypes.c_int, array, ctypes.c_double, array]

    def solve(paths: int) -> np.ndarray:
        saved = np.empty((-(-paths // LANES) * LANES, len(ts), len(initial)))
        simulate(len(saved), len(ts), ts, dt, saved)
        return saved[:paths]

    return solve
