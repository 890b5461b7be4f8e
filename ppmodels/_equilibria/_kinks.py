"""Rates with kinks or jumps, as several smooth sets of rates that each hold in one region."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from .._symbolic import Expressions, Symbols

KINKS = (sp.Abs, sp.Min, sp.Max, sp.sign, sp.core.relational.Relational)
JUMPS = (sp.sign, sp.Piecewise, sp.floor, sp.Mod)

_MOST_REGIMES = 64


class Regime(NamedTuple):
    rates: Expressions
    # The rates hold where none of these is negative.
    bounds: Expressions = ()


def varying(exprs: Expressions, kinds: tuple[Any, ...], variables: Symbols) -> list[sp.Basic]:
    """The parts of these kinds that depend on a variable, inner ones first."""
    parts = (part for expr in exprs for part in sp.postorder_traversal(expr))
    return list(dict.fromkeys(p for p in parts if isinstance(p, kinds) and p.has(*variables)))


@lru_cache(maxsize=64)
def regimes(rates: Expressions, variables: Symbols) -> tuple[Regime, ...]:
    """Regimes that between them cover every state. Empty if there would be too many."""
    pending, smooth = [Regime(rates)], []
    while pending:
        regime = pending.pop()
        if kinks := varying(regime.rates, KINKS, variables):
            for value, bounds in _sides(kinks[0]):
                sided = tuple(rate.xreplace({kinks[0]: value}) for rate in regime.rates)
                pending.append(Regime(sided, (*regime.bounds, *bounds)))
        else:
            smooth.append(regime)
        if len(pending) + len(smooth) > _MOST_REGIMES:
            return ()
    return tuple(smooth)


def _sides(kink: sp.Basic) -> Iterator[tuple[sp.Basic, Expressions]]:
    first = kink.args[0]
    if isinstance(kink, sp.Min | sp.Max):
        way = 1 if isinstance(kink, sp.Max) else -1
        for winner in kink.args:
            yield winner, tuple(way * (winner - other) for other in kink.args if other != winner)
    elif isinstance(kink, sp.Abs | sp.sign):
        size = first if isinstance(kink, sp.Abs) else sp.S.One
        yield from ((size, (first,)), (-size, (-first,)))
        if isinstance(kink, sp.sign):
            yield sp.S.Zero, (first, -first)
    else:
        yield from ((sp.true, (kink.gts - kink.lts,)), (sp.false, (kink.lts - kink.gts,)))


@lru_cache(maxsize=64)
def switches(rates: Expressions, variables: Symbols) -> Expressions:
    """Expressions that are 0 wherever the rates have a kink or a jump."""
    found = [b for kink in varying(rates, KINKS, variables) for _, bs in _sides(kink) for b in bs]
    for stair in varying(rates, (sp.floor, sp.Mod), variables):
        height = stair.args[0] if isinstance(stair, sp.floor) else stair.args[0] / stair.args[1]
        found.append(sp.sin(sp.pi * height))
    return tuple(found)
