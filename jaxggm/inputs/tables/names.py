"""Margins as users write them, and margins and cells as messages write them back."""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.formula import parse_formula
from jaxggm.inputs.matching import nearest

Margin = tuple[Hashable, ...]
Levels = dict[Hashable, list[Any]]


def as_margins(margins: Any, known: Container[Hashable]) -> list[Margin]:
    """Read a generating class: a formula, or an iterable of margins."""
    if isinstance(margins, str):
        return [(margins,)] if margins in known else list(parse_formula(margins))
    # Iterating these gives vertices, columns or matrix rows, which would pass for margins.
    if any(hasattr(margins, mark) for mark in ("edges", "columns", "tocsr")) or _is_matrix(margins):
        raise InputError(
            "margins must list sets of variables, not be a graph, a frame or an adjacency matrix. "
            "For a graph, pass networkx.find_cliques(graph), or graph.edges for pairwise terms."
        )
    result = [as_margin(m, known) for m in margins] if isinstance(margins, Iterable) else []
    if not result:
        raise InputError(
            f"margins must be like [('a', 'b'), ('b', 'c')] or 'a:b + b:c', not {margins!r}."
        )
    return result


def as_margin(margin: Any, known: Container[Hashable] = ()) -> Margin:
    """Read one margin: its names, a lone name, or a term such as `"a:b"`."""
    if isinstance(margin, str) and margin not in known and ":" in margin:
        terms = parse_formula(margin)
        if len(terms) == 1:
            return terms[0]
    if isinstance(margin, str) or not isinstance(margin, Iterable):
        return (margin,)
    names = tuple(margin.tolist() if isinstance(margin, np.ndarray) else margin)
    if not all(isinstance(name, Hashable) for name in names):
        raise InputError(f"A margin must be a flat list of variables, not {margin!r}.")
    return names


def margin_text(names: Iterable[Hashable]) -> str:
    """A margin as a formula writes it."""
    return ":".join(map(str, names)) or "(total)"


def cell_text(
    names: Iterable[Hashable], cell: Iterable[Any], levels: Mapping[Hashable, Sequence[Any]]
) -> str:
    """A cell by its labels, given the number of each variable's level."""
    return ", ".join(f"{name}={levels[name][k]!r}" for name, k in zip(names, cell, strict=True))


def number_text(number: int | Decimal) -> str:
    """Write a whole number in full if it is short, and as a power of ten however long it is."""
    return f"{round(number):,}" if number < 10**13 else f"{Decimal(number):.3e}"


def unknown_variable(name: Hashable, known: Sequence[Hashable], kind: str) -> InputError:
    """The error for a name that is not in `known`, with the nearest that is."""
    hint = f" The nearest is {nearest(name, known)!r}." if known else ""
    if known and isinstance(name, Integral) and not any(isinstance(k, Integral) for k in known):
        hint = f" Use names, such as {known[0]!r}, not positions."
    return InputError(f"{name!r} is no {kind}.{hint}")


def _is_matrix(margins: Any) -> bool:
    if not isinstance(margins, np.ndarray) or margins.ndim != 2:
        return False
    rows, columns = margins.shape
    return rows == columns > 2 and bool(np.isin(margins, (0, 1)).all())
