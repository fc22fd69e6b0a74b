"""Run with `python -m experiments.generated FIRST_SEED COUNT`. It needs the benchmark extra."""

from .comparison import main

if __name__ == "__main__":
    main()
