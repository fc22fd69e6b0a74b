"""The [environment] section, in both directions."""

import dataclasses
import operator
import re
from collections.abc import Callable, Collection, Container, Mapping
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from ..._numerics.types import Numbers
from ...checks import as_floats
from ...environments import (
    AbstractEnvironment,
    Averaged,
    Exponential,
    Filtered,
    Fixed,
    Gamma,
    LogNormal,
    Markov,
    Schedule,
    SemiMarkov,
    Weibull,
)
from ...environments.base import check_regime_count, regime_names
from ...environments.holding_times import AbstractHoldingTime
from ...errors import ModelError, suggestion
from ...expressions.places import Place, about, error_about, excerpt, place_of
from ..values import Table
from .schema import check_keys, check_numbers

_HERE = ("environment",)


class _Kind(NamedTuple):
    """A value of the key `kind`, with the other keys that it takes."""

    cls: type[AbstractEnvironment]
    required: tuple[str, ...]
    optional: tuple[str, ...]
    build: Callable[..., AbstractEnvironment] | None = None
    """Makes it from the keys, where the class itself does not."""
    in_chain: tuple[str, ...] = ()
    """The keys that are fields of its hidden chain."""

    def path(self, key: str) -> tuple[str, ...]:
        """The attributes that lead from the environment to the value of a key."""
        return ("markov", key) if key in self.in_chain else (key,)


def _filtered(
    generator: Numbers,
    signal: Numbers,
    start: int | str | None = None,
    names: list[str] | None = None,
) -> Filtered:
    return Filtered(Markov(generator, start=start, names=names), signal)


def _averaged(weights: Numbers, seasons: bool = False, names: list[str] | None = None) -> Averaged:
    shares = np.asarray(array := as_floats(weights, "weights"))
    if shares.ndim != 1 or (shares < 0).any() or abs(shares.sum() - 1) > 1e-5:
        raise ModelError("weights must list each regime's share of the time, and sum to 1.")
    return Averaged(weights=array, names=regime_names(names, len(shares)), seasons=seasons)


_KINDS = {
    "markov": _Kind(Markov, ("generator",), ("start", "names")),
    "semi-markov": _Kind(SemiMarkov, ("transitions", "holding"), ("start", "names")),
    "schedule": _Kind(Schedule, ("times", "regimes"), ("period", "names")),
    "filtered": _Kind(
        Filtered, ("generator", "signal"), ("start", "names"), _filtered, ("generator", "start")
    ),
    "averaged": _Kind(Averaged, ("weights",), ("seasons", "names"), _averaged),
}
_DISTRIBUTIONS: dict[str, type[AbstractHoldingTime]] = {
    cls.__name__.lower(): cls for cls in (Exponential, Gamma, Weibull, LogNormal, Fixed)
}
_NUMERIC_KEYS = ("generator", "transitions", "signal", "times", "period", "weights")

_Evaluate = Callable[[object, Place], Numbers]
"""Evaluates any formulas in a value, given its place in the model."""


def read_environment(table: Table, evaluate: _Evaluate) -> AbstractEnvironment:
    """The environment that a section describes."""
    kind = _KINDS[_choice(table, "kind", _KINDS, _HERE)]
    check_keys(table, _HERE, kind.required, ("kind", *kind.optional))
    given = {key: value for key, value in table.items() if key != "kind"}
    for key, value in given.items():
        _check_form(key, value)
        if key in _NUMERIC_KEYS:
            given[key] = evaluate(value, (*_HERE, *kind.path(key)))
    if "holding" in given:
        entries = enumerate(given["holding"])
        given["holding"] = [_distribution(entry, at, evaluate) for at, entry in entries]
    try:
        return (kind.build or kind.cls)(**given)
    except ModelError as error:
        raise error_about(place_of(error) or _place_named(str(error), table), str(error)) from None


def in_file(place: Place, variables: Container[object]) -> Place:
    """A place in a model as one in its file, which has a table for variables, but no chains."""
    if len(place) > 1 and place[0] == "initial" and place[1] in variables:
        return ("variables", *place[1:])
    return (*_HERE, *place[2:]) if place[:2] == (*_HERE, "markov") else place


def environment_table(environment: AbstractEnvironment) -> dict[str, object]:
    """The keys of the section, with arrays for its numbers."""
    name = _name_of(environment, {name: kind.cls for name, kind in _KINDS.items()})
    kind, names = _KINDS[name], environment.names
    table: dict[str, object] = {"kind": name}
    named = names != regime_names(None, len(names))
    for key in kind.required + kind.optional:
        value = operator.attrgetter(".".join(kind.path(key)))(environment)
        # A list of regimes may leave some out, so that only the names show how many there are.
        if value is None or (key == "names" and not named and "regimes" not in table):
            continue
        if key == "holding":
            value = [{"law": _name_of(each, _DISTRIBUTIONS)} | vars(each) for each in value]
        elif key in ("start", "regimes"):
            value = np.array(names if named else range(len(names)), object)[np.asarray(value)]
            value = value.tolist() if key == "regimes" else value
        table[key] = value
    return table


def _name_of(value: object, classes: Mapping[str, type]) -> str:
    for name, known in classes.items():
        if type(value) is known:
            return name
    raise ModelError(
        f"A model file holds no code, so it cannot hold a {type(value).__name__}. Use one of "
        f"{', '.join(known.__name__ for known in classes.values())}."
    )


def _choice(table: Table, key: str, known: Collection[str], place: Place) -> str:
    """One of the `known` words, whatever its capitals and hyphens."""
    if key not in table:
        misspelt = next(
            (k for k in table if k == "type" or get_close_matches(k.lower(), [key])), None
        )
        add = f'Add {key} = "{next(iter(known))}", or another of: {", ".join(known)}.'
        if misspelt is not None:
            raise error_about(
                (*place, misspelt), f"Unknown key {misspelt!r}. Did you mean {key!r}?"
            )
        raise error_about(place, f"There is no {key!r} here. {add}")
    for name in known:
        if re.sub(r"[\W_]", "", str(table[key]).lower()) == name.replace("-", ""):
            return name
    message = f"Unknown {key} {excerpt(table[key])}. {suggestion(table[key], known)}"
    raise error_about((*place, key), message)


def _check_form(key: str, value: object) -> None:
    def is_regime(regime: object) -> bool:
        return type(regime) in (int, str)

    def is_list(test: Callable[[object], bool]) -> bool:
        return isinstance(value, list) and all(map(test, value))

    place = (*_HERE, key)
    if key in ("generator", "transitions", "holding", "weights") and isinstance(value, list):
        with about(*place):
            check_regime_count(len(value))
    if key in _NUMERIC_KEYS:
        return check_numbers(value, place)
    fits, form = {
        "start": (is_regime(value), "a regime's name, or its number counted from 0"),
        "regimes": (is_list(is_regime), "a list of regimes, by name or by number from 0"),
        "names": (is_list(lambda name: isinstance(name, str)), 'a list such as ["wet", "dry"]'),
        "seasons": (isinstance(value, bool), "true or false"),
        "holding": (
            is_list(lambda entry: isinstance(entry, dict)),
            "a list with one distribution per regime, such as "
            '{ law = "gamma", shape = 2, rate = 1 }',
        ),
    }[key]
    if not fits:
        raise error_about(place, f"{key} must be {form}, not {excerpt(value)}.")


def _distribution(table: Table, at: int, evaluate: _Evaluate) -> AbstractHoldingTime:
    place = (*_HERE, "holding", at)
    cls = _DISTRIBUTIONS[_choice(table, "law", _DISTRIBUTIONS, place)]
    keys = [field.name for field in dataclasses.fields(cls)]
    check_keys(table, place, keys, ["law"])
    for key in keys:
        check_numbers(table[key], (*place, key))
    with about(*place):
        return cls(**{key: evaluate(table[key], (*place, key)) for key in keys})


def _place_named(message: str, table: Table) -> Place:
    """The key, and the row of it, that a constructor's message names."""
    if message.startswith("There is no regime"):
        return (*_HERE, "start" if "start" in table else "regimes")
    key = next((word for word in re.findall(r"\w+", message) if word in table), "kind")
    row = re.search(r"(?:but row |^\w+\[)(\d+)", message)
    return (*_HERE, key, int(row[1])) if row else (*_HERE, key)
