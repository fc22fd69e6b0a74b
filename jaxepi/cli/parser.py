"""The commands and their options."""

import argparse
import importlib.metadata
from collections.abc import Callable
from typing import Any

from . import arguments, commands
from .answers import PICTURES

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
_ROUTES = ("auto", "exact", "collocation", "time-average", "monte-carlo")
_SCHEMES = ("continuous", "gillespie", "tau-leap")
_DEFAULT = " (default: %(default)s)"

_Parser = argparse.ArgumentParser


def parser() -> _Parser:
    """The parser, whose result has the `command` to call with it."""
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    top = _Parser(
        prog="jaxepi",
        description="Does a disease die out when its rates switch at random?",
        epilog="\n  ".join(["examples:", *_EXAMPLES.values()]),
        allow_abbrev=False,
        **layout,
    )
    top.add_argument("--version", action="version", version=importlib.metadata.version("jaxepi"))
    verbs = top.add_subparsers(required=True, metavar="COMMAND")
    for name, add_options in _OPTIONS.items():
        command = getattr(commands, name)
        verb = verbs.add_parser(
            name,
            help=command.__doc__,
            description=command.__doc__,
            epilog=f"example:\n  {_EXAMPLES[name]}",
            allow_abbrev=False,
            **layout,
        )
        verb.set_defaults(command=command)
        add_options(verb)
    return top


def _examples(verb: _Parser) -> None:
    verb.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    _answer(verb, ".toml")


def _threshold(verb: _Parser) -> None:
    _model(verb, several=True)
    _route(verb)
    verb.add_argument(
        "--target-error", type=arguments.positive, help="sample until the error is at most this"
    )
    _answer(verb)


def _verify(verb: _Parser) -> None:
    _model(verb)
    _route(verb)
    _answer(verb)


def _report(verb: _Parser) -> None:
    _model(verb)
    _paths(verb, 10_000)
    _answer(verb, ".html", ".htm")


def _simulate(verb: _Parser) -> None:
    _model(verb)
    _paths(verb, 1)
    _steps(verb, times=True)
    _answer(verb, ".nc", ".csv", *PICTURES)


def _summarize(verb: _Parser) -> None:
    _model(verb)
    _paths(verb, 10_000)
    _steps(verb, times=True)
    _job(verb)
    _answer(verb, ".nc", ".csv")


def _sweep(verb: _Parser) -> None:
    _model(verb)
    verb.add_argument(
        "grid", nargs="+", type=arguments.axis, metavar="NAME=VALUES", help="q=0:1:21 or p=0,0.5,2"
    )
    _route(verb)
    _job(verb)
    _answer(verb, ".nc", ".csv", *PICTURES)


def _optimize(verb: _Parser) -> None:
    _model(verb)
    verb.add_argument("controls", nargs="+", help="what may be chosen", **_BOUNDS)
    verb.add_argument("--cost", required=True, help="the cost per unit of time, as an expression")
    goal = verb.add_mutually_exclusive_group()
    goal.add_argument("--margin", type=float, help="how fast the disease must die out (default: 0)")
    goal.add_argument("--budget", type=float, help="instead, find the lowest λ at this cost")
    _route(verb)
    _answer(verb, ".toml")


def _fit(verb: _Parser) -> None:
    _model(verb)
    verb.add_argument("data", metavar="TABLE", help="a CSV, TSV or xlsx file of reports")
    verb.add_argument("bounds", nargs="+", help="what to fit", **_BOUNDS)
    verb.add_argument(
        "--read",
        action="append",
        default=[],
        type=arguments.option,
        metavar="OPTION=VALUE",
        help="an option of read_cases, such as dayfirst=True",
    )
    verb.add_argument(
        "--critical",
        action="append",
        default=[],
        help="also find where this makes λ = 0",
        **_BOUNDS,
    )
    verb.add_argument(
        "--particles", type=arguments.whole(2), default=1024, help=f"in each filter{_DEFAULT}"
    )
    _steps(verb, times=False)
    _answer(verb, ".toml", *PICTURES)


_BOUNDS: dict[str, Any] = {"type": arguments.bounds, "metavar": "NAME=LOW:HIGH"}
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


def _model(verb: _Parser, several: bool = False) -> None:
    about = "a model file, or the name of an example"
    verb.add_argument("models", nargs="+" if several else 1, metavar="MODEL", help=about)
    verb.add_argument(
        "--set",
        action="append",
        default=[],
        type=arguments.setting,
        metavar="NAME=VALUE",
        help="change a number, as in q=0.9, q=[0.8,0.4], mu=1/60 or initial.I=5",
    )
    verb.add_argument(
        "--seed", type=arguments.whole(0), default=0, help=f"for random numbers{_DEFAULT}"
    )
    verb.add_argument(
        "--no-cache", action="store_true", help="neither reuse compiled code nor keep it"
    )


def _route(verb: _Parser) -> None:
    verb.add_argument("--method", choices=_ROUTES, default="auto", help=f"for λ{_DEFAULT}")


def _paths(verb: _Parser, usual: int) -> None:
    verb.add_argument(
        "--horizon", type=arguments.positive, help="the last time (default: from the rates)"
    )
    verb.add_argument("--paths", type=arguments.whole(1), default=usual, help=f"how many{_DEFAULT}")


def _steps(verb: _Parser, times: bool) -> None:
    if times:
        verb.add_argument(
            "--times", type=arguments.whole(2), default=101, help=f"how many, from 0{_DEFAULT}"
        )
    verb.add_argument("--dt", type=arguments.positive, help="the longest step")
    verb.add_argument(
        "--method", choices=_SCHEMES, default=_SCHEMES[0], help=f"for paths{_DEFAULT}"
    )


def _job(verb: _Parser) -> None:
    verb.add_argument("--store", metavar="DIR", help="keep finished work here, and resume from it")
    verb.add_argument("--scheduler", metavar="ADDRESS", help="do the work on this Dask cluster")


def _answer(verb: _Parser, *endings: str) -> None:
    endings = (*endings, ".json", ".txt")
    verb.add_argument("--json", action="store_true", help="print the result as JSON")
    verb.add_argument(
        "--out",
        action="append",
        default=[],
        type=arguments.output(*endings),
        metavar="FILE",
        help=f"write a file, whose ending is one of {' '.join(endings)}",
    )
