"""The GRAPH and MARGINS arguments in each of their forms, matched to the columns of the data."""

import io
import os
import re
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs.files.cells import clean_name, is_integer, is_number
from jaxggm.inputs.files.clique_lists import Columns, clean_rows, read_cliques
from jaxggm.inputs.files.gal import read_gal
from jaxggm.inputs.files.matrix_files import Matrix, find_matrix, read_market
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.inputs.files.source import MAX_HELD_BYTES, Dialect, Source, load
from jaxggm.inputs.formula import parse_formula
from jaxggm.inputs.graph_forms import as_graph, match_columns
from jaxggm.memory import require

# What listing and sorting the edges takes, for each of them.
_EDGE_BYTES = 64
_FILE_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|xlsx|mtx|graphml|xml|gz|edges|edgelist|gal|zip)$", re.IGNORECASE
)
_OPERATOR = re.compile(r"\s*[:+*~]\s*")


class Terms(NamedTuple):
    """Sets of names, the file or formula that lists them, and the line of each in a file."""

    origin: str
    sets: list[Sequence[str]]
    lines: list[int] | None = None
    regions: bool = False
    """Whether the file lists every vertex, so that 1 to p can only be counted from 1."""


def read_graph(
    argument: str, encoding: str | None, columns: list[str] | int | None
) -> tuple[Graph, np.ndarray]:
    """The graph, and the column of each vertex. `columns` is their names, their count or None."""
    known = Columns(columns if isinstance(columns, list) else ())
    found = _read(argument, encoding, known)
    if isinstance(found, Terms):
        return _match(found, known, columns)
    values, names = found
    try:
        if names is None:
            # As a dense array, a small matrix could pass for rows of vertices.
            from scipy.sparse import csr_array

            return _as_model(csr_array(values), columns)
        import pandas as pd

        edges = as_graph(pd.DataFrame(values, names, names)).edges.tolist()
    except InputError as error:
        raise InputError(f"{argument}: {error}") from error
    sets: list[Sequence[str]] = [(name,) for name in names]
    sets += [(names[i], names[j]) for i, j in edges]
    return _match(Terms(argument, sets), known, columns)


def read_margins(
    argument: str, encoding: str | None, columns: list[str] | int
) -> list[tuple[int, ...]]:
    """The columns of each margin."""
    found = _read(argument, encoding, Columns(columns if isinstance(columns, list) else ()))
    if not isinstance(found, Terms):
        raise InputError(f"{argument} is a matrix, which does not fix the margins; list one a line")
    return locate(found, columns)


def locate(terms: Terms, columns: list[str] | int) -> list[tuple[int, ...]]:
    """The columns that each set names."""
    labels = columns if isinstance(columns, list) else [str(k) for k in range(columns)]
    places = {label: place for place, label in enumerate(labels)}
    terms = _respelled(terms, Columns(labels))
    for index, names in enumerate(terms.sets):
        for name in (name for name in names if name not in places):
            try:
                match_columns([(name,)], columns)
            except InputError as error:
                message = str(error).removeprefix("The graph's vertex ")
                raise InputError(f"{_place(terms, index)}: {message}") from error
            raise InputError(f"{_place(terms, index)}: {name!r} is not a column")
    return [tuple(dict.fromkeys(places[name] for name in names)) for names in terms.sets]


def _as_model(graph: Any, columns: list[str] | int | None) -> tuple[Graph, np.ndarray]:
    if columns is not None:
        return match_columns(graph, columns)
    model = as_graph(graph)
    return model, np.arange(model.p)


def _place(terms: Terms, index: int) -> str:
    return terms.origin if terms.lines is None else f"{terms.origin}, line {terms.lines[index]}"


def _respelled(terms: Terms, known: Columns) -> Terms:
    changes = known.respell((name for names in terms.sets for name in names), terms.origin)
    if not changes:
        return terms
    return terms._replace(sets=[[changes.get(n, n) for n in names] for names in terms.sets])


def _match(
    terms: Terms, known: Columns, columns: list[str] | int | None
) -> tuple[Graph, np.ndarray]:
    terms = _respelled(terms, known)
    names = set(chain.from_iterable(terms.sets))
    unknown = {name for name in names if name not in known}
    _refuse_entries(terms, unknown, among_names=unknown != names)
    size = max(map(len, terms.sets))
    require(_EDGE_BYTES * size * (size - 1) / 2, f"{terms.origin}: a clique of {size:,} variables")
    positions = columns is not None and unknown == names and all(map(is_integer, names))
    sets = _as_positions(terms, names, columns) if positions else terms.sets
    try:
        return _as_model(sets, columns)
    except InputError as error:
        by_name = isinstance(columns, list) and unknown and not positions
        place = _place(terms, _first_with(terms, unknown)) if by_name else terms.origin
        raise InputError(f"{place}: {error}") from error


def _refuse_entries(terms: Terms, unknown: set[str], among_names: bool) -> None:
    """Refuse the entries of a matrix that has a row or a column too many or too few."""
    entries = unknown & {"0", "1"} if among_names else set()
    entries |= {name for name in unknown if is_number(name) and not is_integer(name)}
    for name in sorted(entries)[:1]:
        raise InputError(
            f"{_place(terms, _first_with(terms, {name}))}: {name!r} is a number, not a variable. "
            "A graph has one edge or clique a line, or is a square adjacency matrix with nothing "
            "beside or under it; it comes after the data in the command."
        )


def _as_positions(terms: Terms, names: set[str], columns: Any) -> list[Any]:
    count = len(columns) if isinstance(columns, list) else columns
    if terms.regions and count != len(names):
        raise InputError(
            f"{terms.origin} has {len(names):,} regions, which no columns are named after, "
            f"and the data have {count:,} columns. Name the columns as the regions are named."
        )
    first = int(terms.regions and set(map(int, names)) == set(range(1, len(names) + 1)))
    return [tuple(int(name) - first for name in term) for term in terms.sets]


def _first_with(terms: Terms, names: set[str]) -> int:
    return next(index for index, term in enumerate(terms.sets) if not names.isdisjoint(term))


def _read(argument: str, encoding: str | None, known: Columns) -> Terms | Matrix:
    if argument == "-" or os.path.exists(argument):
        source = load(argument, MAX_HELD_BYTES)
        if b"<graphml" in source.content[:4096].replace(b"\0", b""):
            return _graphml(source)
        return read_market(source) or _from_sheet(Sheet(source, Dialect(encoding=encoding)), known)
    if argument in known:
        return Terms("the formula", [(argument,)])
    if _OPERATOR.search(argument) and not _FILE_SUFFIX.search(argument):
        return _formula("the formula", argument)
    raise InputError(f"{argument!r} is not a file, nor a formula such as 'a:b:c + c:d'")


def _from_sheet(sheet: Sheet, known: Columns) -> Terms | Matrix:
    """The first reading that fits: regions, a formula, a matrix, or else a clique a line."""
    rows = clean_rows(sheet, known)
    if regions := read_gal(sheet, rows):
        return _by_line(sheet, regions)._replace(regions=True)
    if sheet.separator == " " and not all(cell in known for row in rows for cell in row.cells):
        lines = [" ".join(row.cells) for row in rows]
        if _is_formula(lines, known):
            return _formula(sheet.name, " + ".join(line.strip("+") for line in lines))
    if (matrix := find_matrix(sheet, rows)) and (matrix.names or _is_adjacency(matrix.values)):
        return Matrix(np.nan_to_num(matrix.values), matrix.names)
    return _by_line(sheet, read_cliques(sheet, rows, known))


def _by_line(sheet: Sheet, rows: list[Row]) -> Terms:
    return Terms(sheet.name, [row.cells for row in rows], [row.line for row in rows])


def _is_formula(lines: list[str], known: Columns) -> bool:
    """Whether operators join the names, where "chr1:5 chr2:7" has them inside its names."""
    if not any(re.search(r"[:*~]|(?<![0-9][eE])\+", line) for line in lines):
        return False
    names = (name for line in lines for name in _OPERATOR.split(re.sub("`[^`]*`", "q", line)))
    return all(" " not in name or name in known for name in names)


def _formula(origin: str, text: str) -> Terms:
    try:
        terms = parse_formula(text)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error
    if not terms:
        raise InputError(f"{origin} names no variable")
    return Terms(origin, [[clean_name(name) for name in term] for term in terms])


def _is_adjacency(values: np.ndarray) -> bool:
    """Whether an unlabelled square of numbers is a matrix, and not p lines of p vertices."""
    values = np.nan_to_num(values)
    diagonal = np.diagonal(values)
    if len(values) < 3:
        return len(values) == 2 and bool(np.isin(values, (0, 1)).all() or (values % 1).any())
    repeats = not np.diff(np.sort(values, axis=1), axis=1).all()
    regular = (diagonal == diagonal[0]).all() or np.array_equal(values, values.T)
    return bool(len(values) > 3 and repeats) or bool(regular and (repeats or (values % 1).any()))


def _graphml(source: Source) -> Terms:
    import networkx

    try:
        graph = networkx.read_graphml(io.BytesIO(source.content))
    # networkx passes on whatever the XML parser and its own conversions raise.
    except Exception as error:
        raise InputError(f"cannot read {source.name} as GraphML: {error}") from error
    if graph.is_directed():
        raise InputError(
            f"{source.name}: the graph is directed, and the model needs an undirected one. "
            "Moralize it (networkx.moral_graph), or drop the directions (to_undirected)."
        )
    names = {node: clean_name(node) for node in graph}
    # igraph, Gephi and yEd number the nodes, and keep the names as an attribute.
    if all(re.fullmatch("n?[0-9]+", node) for node in graph):
        for key in ("label", "name"):
            if all(key in attributes for attributes in graph.nodes.values()):
                names = {node: clean_name(str(graph.nodes[node][key])) for node in graph}
    if not names or len(set(names.values())) < len(names):
        raise InputError(f"{source.name} must have nodes, each with a name of its own")
    sets: list[Sequence[str]] = [(name,) for name in names.values()]
    return Terms(source.name, sets + [(names[u], names[v]) for u, v in graph.edges()])
