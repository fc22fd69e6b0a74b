"""The [environment] section, in both directions."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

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
from ...errors import ModelError, suggestion
from ...expressions.places import Place, about, error_about, excerpt, place_of
from .schema import check_keys, check_numbers

_HERE = ("environment",)
# The class of each kind, the keys that it needs, and those that it may have.
_KINDS: dict[str, tuple[type, tuple[str, ...], tuple[str, ...]]] = {
    "markov": (Markov, ("generator",), ("start", "names")),
    "semi-markov": (SemiMarkov, ("transitions", "holding"), ("start", "names")),
    "schedule": (Schedule, ("times", "regimes"), ("period", "names")),
    "filtered": (Filtered, ("generator", "signal"), ("start", "names")),
    "averaged": (Averaged, ("weights",), ("seasons", "names")),
}
_LAWS: dict[str, type] = {
    law.__name__.lower(): law for law in (Exponential, Gamma, Weibull, LogNormal, Fixed)
}
_NUMBERS = ("generator", "transitions", "signal", "times", "period", "weights")

Numbers = Callable[[Any, Place], Any]
"""Works out any text in a value, given its place in the model."""


def read_environment(table: dict[str, Any], numbers: Numbers) -> AbstractEnvironment:
    """The environment that a section describes."""
    kind = _choice(table, "kind", _KINDS, _HERE)
    make, required, optional = _KINDS[kind]
    check_keys(table, _HERE, required, ("kind", *optional))
    given = {key: value for key, value in table.items() if key != "kind"}
    for key, value in given.items():
        _check_form(key, value)
        if key in _NUMBERS:
            given[key] = numbers(value, _in_model(kind, key))
    if "holding" in given:
        given["holding"] = [_law(law, at, numbers) for at, law in enumerate(given["holding"])]
    try:
        if make is Filtered:
            signal = given.pop("signal")
            return Filtered(Markov(**given), signal)
        return _averaged(**given) if make is Averaged else make(**given)
    except ModelError as error:
        raise error_about(place_of(error) or _blamed(str(error), table), str(error)) from None


def in_file(place: Place, variables: Any) -> Place:
    """A place in a model as one in its file, which has a table for variables, but no chains."""
    if len(place) > 1 and place[0] == "initial" and place[1] in variables:
        return ("variables", *place[1:])
    return (*_HERE, *place[2:]) if place[:2] == (*_HERE, "markov") else place


def environment_table(environment: Any) -> dict[str, Any]:
    """The keys of the section, with arrays for its numbers."""
    kind = _name_of(environment, {name: entry[0] for name, entry in _KINDS.items()})
    chain = environment.markov if kind == "filtered" else environment
    names, table = environment.names, {"kind": kind}
    named = names != regime_names(None, len(names))
    for key in _KINDS[kind][1] + _KINDS[kind][2]:
        value: Any = getattr(environment if key == "signal" else chain, key)
        if value is None or (key == "names" and not named and kind != "schedule"):
            continue
        if key == "holding":
            value = [{"law": _name_of(law, _LAWS)} | vars(law) for law in value]
        elif key in ("start", "regimes"):
            value = np.array(names if named else range(len(names)), object)[np.asarray(value)]
            value = value.tolist() if key == "regimes" else value
        table[key] = value
    return table


def _in_model(kind: str, key: str) -> Place:
    return (*_HERE, "markov", key) if (kind, key) == ("filtered", "generator") else (*_HERE, key)


def _name_of(value: object, classes: Mapping[str, type]) -> str:
    for name, known in classes.items():
        if type(value) is known:
            return name
    raise ModelError(
        f"A model file holds no code, so it cannot hold a {type(value).__name__}. Use one of "
        f"{', '.join(known.__name__ for known in classes.values())}."
    )


def _choice(table: Mapping[str, Any], key: str, known: Mapping[str, Any], place: Place) -> str:
    """One of the `known` words, whatever its capitals and hyphens."""
    if key not in table:
        slip = next((k for k in table if k == "type" or get_close_matches(k.lower(), [key])), None)
        add = f'Add {key} = "{next(iter(known))}", or another of: {", ".join(known)}.'
        if slip is not None:
            raise error_about((*place, slip), f"Unknown key {slip!r}. Did you mean {key!r}?")
        raise error_about(place, f"There is no {key!r} here. {add}")
    for name in known:
        if re.sub(r"[\W_]", "", str(table[key]).lower()) == name.replace("-", ""):
            return name
    message = f"Unknown {key} {excerpt(table[key])}. {suggestion(table[key], known)}"
    raise error_about((*place, key), message)


def _check_form(key: str, value: object) -> None:
    def is_regime(regime: Any) -> bool:
        return type(regime) in (int, str)

    def is_list(test: Callable[[Any], bool]) -> bool:
        return isinstance(value, list) and all(map(test, value))

    place = (*_HERE, key)
    if key in ("generator", "transitions", "holding", "weights") and isinstance(value, list):
        with about(*place):
            check_regime_count(len(value))
    if key in _NUMBERS:
        return check_numbers(value, place)
    fits, form = {
        "start": (is_regime(value), "a regime's name, or its number counted from 0"),
        "regimes": (is_list(is_regime), "a list of regimes, by name or by number from 0"),
        "names": (is_list(lambda name: isinstance(name, str)), 'a list such as ["wet", "dry"]'),
        "seasons": (isinstance(value, bool), "true or false"),
        "holding": (
            is_list(lambda law: isinstance(law, dict)),
            'a list with one law per regime, such as { law = "gamma", shape = 2, rate = 1 }',
        ),
    }[key]
    if not fits:
        raise error_about(place, f"{key} must be {form}, not {excerpt(value)}.")


def _law(table: dict[str, Any], at: int, numbers: Numbers) -> Any:
    place = (*_HERE, "holding", at)
    law = _LAWS[_choice(table, "law", _LAWS, place)]
    keys = [field.name for field in dataclasses.fields(law)]
    check_keys(table, place, keys, ["law"])
    for key in keys:
        check_numbers(table[key], (*place, key))
    with about(*place):
        return law(**{key: numbers(table[key], (*place, key)) for key in keys})


def _averaged(weights: Any, seasons: bool = False, names: list[str] | None = None) -> Averaged:
    shares = np.asarray(array := as_floats(weights, "weights"))
    if shares.ndim != 1 or (shares < 0).any() or abs(shares.sum() - 1) > 1e-5:
        raise ModelError("weights must list each regime's share of the time, and sum to 1.")
    return Averaged(weights=array, names=regime_names(names, len(shares)), seasons=seasons)


def _blamed(message: str, table: Mapping[str, Any]) -> Place:
    """The key, and the row of it, that a constructor's message names."""
    if message.startswith("There is no regime"):
        return (*_HERE, "start" if "start" in table else "regimes")
    key = next((word for word in re.findall(r"\w+", message) if word in table), "kind")
    row = re.search(r"(?:but row |^\w+\[)(\d+)", message)
    return (*_HERE, key, int(row[1])) if row else (*_HERE, key)
