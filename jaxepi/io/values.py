"""The values that JSON and TOML hold."""

import math
from collections.abc import Mapping
from typing import Any

Table = dict[str, Any]
"""A TOML table or a JSON object as it was parsed. Its reader checks each value before using it."""


def json_object(fields: Mapping[str, object]) -> dict[str, object]:
    """The fields with arrays as lists, and with None for the NaN and infinity that JSON lacks."""
    return {name: json_value(value) for name, value in fields.items()}


def json_value(value: object) -> object:
    """The same for any value."""
    if isinstance(value, Mapping):
        return json_object(value)
    if to_list := getattr(value, "tolist", None):
        value = to_list()
    if isinstance(value, list | tuple):
        return list(map(json_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
