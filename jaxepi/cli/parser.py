"""The commands and their options."""

import argparse
import importlib.metadata
import math
from pathlib import Path

from . import commands

_EXAMPLES = """\
examples:
  jaxepi examples
  jaxepi report dengue-reversal --horizon 2000 --out dengue.html
  jaxepi sweep svirs-extinction q=0:1:21 p=0,0.5,2 --out sweep.csv
  jaxepi summarize svirs-persistence --horizon 10 --paths 1000000 --store work
"""


def parser() -> argparse.ArgumentParser:
    """The parser, whose result has the `command` to call with it."""
    top = argparse.ArgumentParser(
        prog="jaxepi",
        description="Does a disease die out when its rates switch at random?",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=importlib.metadata.version("jaxepi"))
    add = top.add_subparsers(required=True, metavar="COMMAND").add_parser
    model, job = _model_options(), _job_options()

    examples = add("examples", help="list the examples from the papers")
    examples.set_defaults(command=commands.examples)

    report = add(
        "report", parents=[model], help="print the growth rate and its gradient, and write a page"
    )
    report.add_argument("--out", type=_output, help="the HTML file to write (default: MODEL.html)")
    report.add_argument(
        "--paths", type=int, default=10_000, help="paths in the fan chart (default: 10000)"
    )
    report.add_argument("--horizon", type=_duration, help="the last time of the fan chart")
    report.add_argument("--json", action="store_true", help="print the findings as JSON")
    report.set_defaults(command=commands.report)

    sweep = add("sweep", parents=[model, job], help="the growth rate over a grid, as CSV")
    sweep.add_argument(
        "grid", nargs="+", type=_axis, metavar="NAME=VALUES", help="as in q=0:1:21 or p=0,0.5,2"
    )
    sweep.set_defaults(command=commands.sweep)

    summarize = add("summarize", parents=[model, job], help="statistics of many paths, as CSV")
    summarize.add_argument("--horizon", type=_duration, required=True, help="the last time")
    summarize.add_argument(
        "--times", type=int, default=101, help="the number of times from 0 (default: 101)"
    )
    summarize.add_argument("--paths", type=int, default=10_000, help="(default: 10000)")
    summarize.add_argument("--dt", type=_duration, help="the longest step")
    summarize.set_defaults(command=commands.summarize)
    return top


def _model_options() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument("model", metavar="MODEL", help="the name of an example")
    options.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    options.add_argument(
        "--no-cache", action="store_true", help="neither reuse compiled code nor keep it"
    )
    return options


def _job_options() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument("--out", type=_output, help="the file to write (default: standard output)")
    options.add_argument(
        "--store", metavar="DIR", help="keep finished work here, and resume from it"
    )
    options.add_argument("--scheduler", metavar="ADDRESS", help="do the work on this Dask cluster")
    return options


def _output(text: str) -> Path:
    try:
        return commands.writable(Path(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _duration(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive time, not {text!r}")


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name, [float(value) for value in values.split(",")]
        first, last, count = values.split(":")
        if (gaps := int(count) - 1) > 0:
            ends = float(first), float(last)
            return name, [(ends[0] * (gaps - k) + ends[1] * k) / gaps for k in range(gaps + 1)]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither NAME=FIRST:LAST:COUNT, with a count of 2 or more, nor NAME=A,B,C"
    )
