"""The `groups`, `layout` and `labels` of a picture, checked and matched to the variables."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.report.messages import listed

_COORDINATES = (
    "the table from Fit.layout(), a mapping from variables to (x, y), or an array with a row "
    "(x, y) for each variable"
)


def read_groups(nodes: Sequence[Hashable], groups: Any) -> tuple[list[str], np.ndarray]:
    """The names of the groups, and the number of each variable's group, or -1."""
    if groups is None:
        return [], np.full(len(nodes), -1)
    if isinstance(groups, list) and groups and all(map(_is_several, groups)):
        groups = {f"group {k + 1}": members for k, members in enumerate(groups)}
    if isinstance(groups, Mapping) and any(map(_is_several, groups.values())):
        return [str(name) for name in groups], _from_members(nodes, groups)
    forms = "a group for each variable, or a mapping from each group to its variables"
    given = _per_variable(nodes, groups, "groups", forms)
    values = [given.get(v) for v in range(len(nodes))]
    if any(not isinstance(value, Hashable) for value in values):
        raise InputError(f"groups must be {forms}")
    dtype = groups.dtype if isinstance(getattr(groups, "dtype", 0), pd.CategoricalDtype) else object
    codes, names = pd.factorize(pd.Series(values, dtype=dtype), sort=dtype is not object)
    return [str(name) for name in names], codes


def _is_several(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes)


def _from_members(nodes: Sequence[Hashable], groups: Mapping[Any, Any]) -> np.ndarray:
    place, codes = {node: v for v, node in enumerate(nodes)}, np.full(len(nodes), -1)
    for code, (name, members) in enumerate(groups.items()):
        for member in members if _is_several(members) else [members]:
            if not isinstance(member, Hashable) or member not in place:
                raise InputError(f"groups puts {member!r} in {name!r}, but it is no variable here")
            if codes[place[member]] not in (-1, code):
                earlier = list(groups)[codes[place[member]]]
                raise InputError(f"groups puts {member!r} in both {earlier!r} and {name!r}")
            codes[place[member]] = code
    return codes


def read_labels(nodes: Sequence[Hashable], labels: Any) -> dict[int, str]:
    """The names that were asked for, by position. An empty one is not to be written."""
    if labels is None:
        return {}
    if isinstance(labels, bool | np.bool_):
        return {v: str(node) if labels else "" for v, node in enumerate(nodes)}
    forms = "True, False, a name for each variable, or a mapping from variables to names"
    given = _per_variable(nodes, labels, "labels", forms)
    return {v: "" if pd.isna(name) is True else str(name) for v, name in given.items()}


def read_layout(nodes: Sequence[Hashable], layout: Any) -> np.ndarray:
    """`(p, 2)` coordinates. A layout of more variables than these will do."""
    if isinstance(layout, pd.DataFrame):
        table = layout.set_index("node") if "node" in layout.columns else layout
        table = table[["x", "y"]] if {"x", "y"} <= set(table.columns) else table
        layout = pd.Series(table.to_numpy().tolist(), index=table.index, dtype=object)
    given = _per_variable(nodes, layout, "layout", _COORDINATES, spare=True)
    if absent := [v for v in range(len(nodes)) if v not in given]:
        raise InputError(f"layout has no position for {listed(nodes, absent)}")
    try:
        xy = np.array([given[v] for v in range(len(nodes))], dtype=float)
    except (TypeError, ValueError):
        xy = np.empty(0)
    if xy.shape != (len(nodes), 2):
        raise InputError(f"layout must give two numbers a variable: {_COORDINATES}")
    if len(bad := np.flatnonzero(~np.isfinite(xy).all(axis=1))):
        raise InputError(f"layout has no finite position for {listed(nodes, bad)}")
    return xy


def _per_variable(
    nodes: Sequence[Hashable], given: Any, name: str, forms: str, spare: bool = False
) -> dict[int, Any]:
    """Values by position, from a sequence in column order or from a mapping or Series by name.

    `spare` allows names that are no variable. A Series, often a codebook's column, always may.
    """
    if isinstance(given, pd.Series):
        counted = given.index.equals(pd.RangeIndex(len(given)))
        if counted and not all(node in given.index for node in nodes):
            given = given.tolist()
        elif given.index.has_duplicates:
            raise InputError(f"{name} lists {given.index[given.index.duplicated()][0]!r} twice")
        else:
            given, spare = dict(given.items()), True
    if isinstance(given, Mapping):
        return _by_name(nodes, given, name, spare)
    unordered = isinstance(given, set | frozenset | pd.DataFrame)
    if not _is_several(given) or unordered or getattr(given, "ndim", 1) == 0:
        shown = repr(given) if isinstance(given, str) else type(given).__name__
        raise InputError(f"{name} must be {forms}, not {shown}")
    if len(given) != len(nodes):
        raise InputError(
            f"{name} has {len(given):,} entries for {len(nodes):,} variables. It must be {forms}"
        )
    return dict(enumerate(given))


def _by_name(nodes: Sequence[Hashable], given: Any, name: str, spare: bool) -> dict[int, Any]:
    place = {node: v for v, node in enumerate(nodes)}
    found = {place[key]: value for key, value in given.items() if key in place}
    if len(found) < len(given) and not (spare and found):
        stranger = next(key for key in given if key not in place)
        raise InputError(
            f"{name} names {stranger!r}, which is none of the variables "
            f"({listed(nodes, np.arange(len(nodes)), 4)})"
        )
    return found
