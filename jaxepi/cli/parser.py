"""The commands and their options."""

import argparse
import importlib.metadata
from collections.abc import Callable

from . import arguments, commands
from .output import PICTURES, RESULTS

_EXAMPLES = {
    "examples": "jaxepi examples sirs-mice > mice.toml",
    "threshold": "jaxepi threshold mice.toml --set mu=0.007 --json",
    "verify": "jaxepi verify mice.toml",
    "report": "jaxepi report svirs-extinction --out report.html",
    "simulate": "jaxepi simulate mice.toml --horizon 100 --paths 500 --out run.nc --out run.png",
    "summarize": "jaxepi summarize svirs-persistence --horizon 10 --paths 1e6 --store work",
    "sweep": "jaxepi sweep svirs-extinction q=0:1:21 p=0,0.5,2 --out sweep.csv",
    "optimize": 'jaxepi optimize svirs-persistence q=0:1 p=0:5 --cost "q^2 + p" --margin 0.05',
    "fit": "jaxepi fit town.toml cases.csv beta=0.1:5 initial.I=1:100 --critical q=0:1",
}
_THRESHOLD_METHODS = ("auto", "exact", "collocation", "time-average", "monte-carlo")
_PATH_METHODS = ("continuous", "gillespie", "tau-leap")
_DEFAULT = " (default: %(default)s)"
_BOUNDS = "NAME=LOW:HIGH"

_Parser = argparse.ArgumentParser


def parser() -> _Parser:
    """The parser, whose result has the `command` to call with it."""
    top = _Parser(
        prog="jaxepi",
        description="Does a disease die out when its rates switch at random?",
        epilog="\n  ".join(["examples:", *_EXAMPLES.values()]),
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=importlib.metadata.version("jaxepi"))
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")
    for name, add_options in _OPTIONS.items():
        command = getattr(commands, name)
        sub = subparsers.add_parser(
            name,
            help=command.__doc__,
            description=command.__doc__,
            epilog=f"example:\n  {_EXAMPLES[name]}",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        sub.set_defaults(command=command)
        add_options(sub)
    return top


def _examples(sub: _Parser) -> None:
    sub.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    _output(sub, ".toml")


def _threshold(sub: _Parser) -> None:
    _model(sub, several=True)
    _threshold_method(sub)
    sub.add_argument(
        "--target-error", type=arguments.positive, help="sample until the error is at most this"
    )
    _output(sub)


def _verify(sub: _Parser) -> None:
    _model(sub)
    _threshold_method(sub)
    _output(sub)


def _report(sub: _Parser) -> None:
    _model(sub)
    _paths(sub, 10_000)
    _output(sub, ".html", ".htm")


def _simulate(sub: _Parser) -> None:
    _model(sub)
    _paths(sub, 1)
    _steps(sub, times=True)
    _output(sub, *RESULTS, *PICTURES)


def _summarize(sub: _Parser) -> None:
    _model(sub)
    _paths(sub, 10_000)
    _steps(sub, times=True)
    _job(sub)
    _output(sub, *RESULTS)


def _sweep(sub: _Parser) -> None:
    _model(sub)
    sub.add_argument(
        "grid", nargs="+", type=arguments.axis, metavar="NAME=VALUES", help="q=0:1:21 or p=0,0.5,2"
    )
    _threshold_method(sub)
    _job(sub)
    _output(sub, *RESULTS, *PICTURES)


def _optimize(sub: _Parser) -> None:
    _model(sub)
    sub.add_argument(
        "controls", nargs="+", help="what may be chosen", type=arguments.bounds, metavar=_BOUNDS
    )
    sub.add_argument("--cost", required=True, help="the cost per unit of time, as an expression")
    goal = sub.add_mutually_exclusive_group()
    goal.add_argument("--margin", type=float, help="how fast the disease must die out (default: 0)")
    goal.add_argument("--budget", type=float, help="instead, find the lowest λ at this cost")
    _threshold_method(sub)
    _output(sub, ".toml")


def _fit(sub: _Parser) -> None:
    _model(sub)
    sub.add_argument("data", metavar="TABLE", help="a CSV, TSV or xlsx file of reports")
    sub.add_argument(
        "bounds", nargs="+", help="what to fit", type=arguments.bounds, metavar=_BOUNDS
    )
    sub.add_argument(
        "--read",
        action="append",
        default=[],
        type=arguments.option,
        metavar="OPTION=VALUE",
        help="an option of read_cases, such as dayfirst=True",
    )
    sub.add_argument(
        "--critical",
        action="append",
        default=[],
        help="also find where this makes λ = 0",
        type=arguments.bounds,
        metavar=_BOUNDS,
    )
    sub.add_argument(
        "--particles",
        type=arguments.whole_number(2),
        default=1024,
        help=f"in each filter{_DEFAULT}",
    )
    _steps(sub, times=False)
    _output(sub, ".toml", *PICTURES)


_OPTIONS: dict[str, Callable[[_Parser], None]] = {
    "examples": _examples,
    "threshold": _threshold,
    "verify": _verify,
    "report": _report,
    "simulate": _simulate,
    "summarize": _summarize,
    "sweep": _sweep,
    "optimize": _optimize,
    "fit": _fit,
}


def _model(sub: _Parser, several: bool = False) -> None:
    about = "a model file, or the name of an example"
    sub.add_argument("models", nargs="+" if several else 1, metavar="MODEL", help=about)
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        type=arguments.assignment,
        metavar="NAME=VALUE",
        help="change a value, as in q=0.9, q=[0.8,0.4], mu=1/60 or initial.I=5",
    )
    sub.add_argument(
        "--seed", type=arguments.whole_number(0), default=0, help=f"for random numbers{_DEFAULT}"
    )
    sub.add_argument(
        "--no-cache", action="store_true", help="neither reuse compiled code nor keep it"
    )


def _threshold_method(sub: _Parser) -> None:
    sub.add_argument(
        "--method", choices=_THRESHOLD_METHODS, default="auto", help=f"for λ{_DEFAULT}"
    )


def _paths(sub: _Parser, default: int) -> None:
    sub.add_argument(
        "--horizon", type=arguments.positive, help="the last time (default: from the rates)"
    )
    sub.add_argument(
        "--paths", type=arguments.whole_number(1), default=default, help=f"how many{_DEFAULT}"
    )


def _steps(sub: _Parser, times: bool) -> None:
    if times:
        sub.add_argument(
            "--times",
            type=arguments.whole_number(2),
            default=101,
            help=f"how many, from 0{_DEFAULT}",
        )
    sub.add_argument("--dt", type=arguments.positive, help="the longest step")
    sub.add_argument(
        "--method", choices=_PATH_METHODS, default=_PATH_METHODS[0], help=f"for paths{_DEFAULT}"
    )


def _job(sub: _Parser) -> None:
    sub.add_argument("--store", metavar="DIR", help="keep finished work here, and resume from it")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="do the work on this Dask cluster")


def _output(sub: _Parser, *endings: str) -> None:
    endings = (*endings, ".json", ".txt")
    sub.add_argument("--json", action="store_true", help="print the result as JSON")
    sub.add_argument(
        "--out",
        action="append",
        default=[],
        type=arguments.output(*endings),
        metavar="FILE",
        help=f"write a file, whose ending is one of {' '.join(endings)}",
    )
