"""Columns of categories, and which columns are ordinal."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import Table, foreign_frame, is_instance
from jaxggm.report.messages import listed, warn

MOST_LEVELS = 7
# A categorical with more numbers than this is taken for a measurement that was stored so.
_MOST_NAMES = 20


class Categories(NamedTuple):
    """A categorical column: its `levels`, whether they are `ordered`, and the column itself."""

    levels: list[Any]
    ordered: bool
    column: Any

    def codes(self) -> np.ndarray:
        """The place of each row's level, or NaN."""
        place = {level: code for code, level in enumerate(self.levels)}
        return np.array([place.get(cell, np.nan) for cell in self.column.to_list()], np.float64)


def categorical_columns(data: Any) -> dict[Hashable, Categories]:
    """By label, those of a frame of any library."""
    if is_instance(data, "pandas", "DataFrame"):
        if not any(dtype.name == "category" for dtype in set(data.dtypes)):
            return {}
        columns = data.select_dtypes("category").items()
        return {k: Categories(v.cat.categories.tolist(), v.cat.ordered, v) for k, v in columns}
    if (frame := foreign_frame(data)) is None:
        return {}
    import narwhals.stable.v2 as narwhals

    ordered = (frame[label] for label, dtype in frame.schema.items() if not dtype.is_numeric())
    return {
        column.name: Categories(column.cat.get_categories().to_list(), True, column)
        for column in ordered
        if narwhals.is_ordered_categorical(column)
    }


def with_categories(table: Table, categories: dict[Hashable, Categories], by_order: bool) -> Table:
    """The table, where an ordered column is its order if `by_order`, and else must hold numbers."""
    labels = table.labels
    if not categories or labels is None:
        return table

    def take(positions: np.ndarray) -> np.ndarray:
        found = {v: categories[labels[v]] for v in positions.tolist() if labels[v] in categories}
        _check_categories(found, labels, by_order)
        if not (coded := [v for v, column in found.items() if column.ordered and by_order]):
            return table.take(positions)
        plain, first = ~np.isin(positions, coded), found[coded[0]].column
        x = np.empty((len(first), len(positions)))
        x[:, ~plain] = np.column_stack([found[v].codes() for v in coded])
        if plain.any():
            x[:, plain] = table.take(positions[plain])
        return x

    return table._replace(take=take)


def _check_categories(
    found: dict[int, Categories], labels: Sequence[Hashable], by_order: bool
) -> None:
    unordered = []
    for v, (levels, ordered, _) in found.items():
        numbers = all(isinstance(level, Real) for level in levels)
        shown = listed(levels, range(len(levels)), 4)
        if ordered and not (numbers or by_order):
            raise InputError(
                f"column {labels[v]!r} has the ordered categories {shown}, "
                f'which are no numbers; their order is all that correlation="polychoric" or '
                f'correlation="spearman" needs'
            )
        if not (ordered or numbers):
            raise InputError(
                f"column {labels[v]!r} holds {shown}, categories "
                f"that are no numbers and have no order; leave it out, or make it an ordered "
                f'Categorical and use correlation="polychoric"'
            )
        unordered += [v] * (not ordered and 2 < len(levels) <= _MOST_NAMES)
    if unordered:
        warn(
            f"the categories of {listed(labels, unordered)} have no order, but their labels are "
            f"taken as measurements; if they are ratings, make them an ordered Categorical, and if "
            f"they are only names, leave them out"
        )


def ordinal_columns(
    x: np.ndarray, nodes: Sequence[Hashable], categories: dict[Hashable, Categories]
) -> np.ndarray:
    """Which are ordered categoricals, or whole numbers with few values, as booleans are."""
    ordinal = np.zeros(len(nodes), bool)
    for v, label in enumerate(nodes):
        values = np.unique(x[:, v][x[:, v] == x[:, v]].astype(np.float64))
        declared = label in categories and categories[label].ordered
        ordinal[v] = declared or (len(values) <= MOST_LEVELS and not (values % 1).any())
    if not ordinal.any():
        warn(
            f'no column is ordinal, so correlation="polychoric" gives Pearson\'s for every pair. '
            f"Whole numbers with at most {MOST_LEVELS} values are; to have others taken so, make "
            f"them ordered Categoricals"
        )
    return ordinal
