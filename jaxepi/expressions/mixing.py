"""Finds contact matrices: many long sums over the same quantities, with different weights.

Written out term by term, 16 age groups take minutes to compile. As one matrix product they do not.
"""

import collections
import functools
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from .symbols import factors_of, parts_of

_FEWEST_TERMS, _FEWEST_ENTRIES = 4, 64


class Mixing(NamedTuple):
    """`sums[i]` equals `factors[i] × Σ_j weights[i][j] × parts[j]`."""

    sums: tuple[Expr, ...]
    factors: tuple[Expr, ...]
    weights: tuple[tuple[Expr, ...], ...]
    parts: tuple[Expr, ...]


@functools.lru_cache(maxsize=1024)
def mixings(expressions: tuple[Expr, ...], variables: frozenset[Symbol]) -> dict[Expr, Mixing]:
    """Each sum within the expressions that is a row of a large matrix product, and that product."""
    rows = collections.defaultdict(list)
    for node in dict.fromkeys(node for whole in expressions for node in _long_sums(whole)):
        factor, weights, parts = _split(node, variables)
        rows[parts].append((node, factor, weights))
    found = (
        Mixing(*zip(*alike, strict=True), parts=parts)
        for parts, alike in rows.items()
        if len(alike) > 1 and len(alike) * len(parts) >= _FEWEST_ENTRIES
    )
    return {node: mixing for mixing in found for node in mixing.sums}


@functools.lru_cache(maxsize=2**14)
def _long_sums(node: Expr) -> tuple[Expr, ...]:
    own = (node,) if node.is_Add and len(node.args) >= _FEWEST_TERMS else ()
    return tuple(dict.fromkeys(sum(map(_long_sums, node.args), own)))


@functools.lru_cache(maxsize=2**12)
def _split(total: Expr, variables: frozenset[Symbol]) -> tuple[Expr, tuple, tuple]:
    """The factor common to all terms of a sum, and what is left of each as weight × part."""
    terms = [set(factors_of(term)) for term in parts_of(total)]
    common, pairs = set.intersection(*terms), []
    for term in terms:
        constants = {factor for factor in term - common if factor.is_Atom} - variables
        pairs.append((sympy.Mul(*constants), sympy.Mul(*(term - common - constants))))
    weights, parts = zip(*sorted(pairs, key=lambda pair: pair[1].sort_key()), strict=True)
    return sympy.Mul(*common), weights, parts
