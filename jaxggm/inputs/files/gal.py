"""Files of regions and their neighbours: the GAL of GeoDa, PySAL and spdep, and its kin.

The first line is the number of regions, or `0 number name key`. In GAL each region then has a line
`id degree`, and a line of its neighbours that is blank if it has none. INLA puts all that on one
line. BayesX takes three, and gives the neighbours by their positions from 0.
"""

import re

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import clean_name
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.report.messages import warn

_HEADER = re.compile(r"([0-9]{1,9})|0 ([0-9]{1,9})(?: .*)?")
_SUFFIX = re.compile(r"\.gal(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


def read_gal(sheet: Sheet, rows: list[Row]) -> list[Row] | None:
    """A row for each region and for each pair of neighbours, or None for another kind of file."""
    header = _HEADER.fullmatch(" ".join(_words(sheet, rows[0]))) if rows else None
    if header is None:
        return None
    regions: dict[str, Row] = {}
    try:
        _read_regions(sheet, rows[1:], regions)
        if regions and len(_words(sheet, rows[1])) == 1:
            regions = _named(regions)
        _check(sheet, regions, int(header[1] or header[2]))
    except InputError as error:
        if _SUFFIX.search(sheet.name):
            raise
        if sum(len(row.cells) for row in regions.values()) > 4 and len(regions) > 2:
            message = (
                f"{sheet.name} starts like a GAL file, but is read as a clique a line: {error}"
            )
            warn(message)
        return None
    return _as_edges(sheet, regions)


def _as_edges(sheet: Sheet, regions: dict[str, Row]) -> list[Row]:
    pairs = {(name, other): row.line for name, row in regions.items() for other in row.cells}
    for name, other in [pair for pair in pairs if pair[::-1] not in pairs][:1]:
        warn(
            f"{sheet.at(pairs[name, other])}: {name!r} has the neighbour {other!r}, but not the "
            "other way round; every such pair is read as an edge"
        )
    alone = [Row(row.line, [name]) for name, row in regions.items()]
    return alone + [Row(line, list(pair)) for pair, line in pairs.items()]


def _words(sheet: Sheet, row: Row) -> list[str]:
    words = row.cells if sheet.separator == " " else " ".join(row.cells).split()
    return [clean_name(word) for word in words]


def _read_regions(sheet: Sheet, rows: list[Row], regions: dict[str, Row]) -> None:
    remaining = iter(rows)
    for row in remaining:
        name, *rest = _words(sheet, row)
        rest = rest or _words(sheet, next(remaining, Row(0, [])))
        if not rest or not re.fullmatch("[0-9]{1,9}", rest[0]) or name in regions:
            raise InputError(
                f"{sheet.at(row.line)} must give a new region and the number of its neighbours"
            )
        degree, neighbours = int(rest[0]), rest[1:]
        if degree and not neighbours:
            neighbours = _words(sheet, next(remaining, Row(0, [])))
        if len(neighbours) != degree:
            raise InputError(
                f"{sheet.at(row.line)} announces {degree} neighbours of {name!r}, and "
                f"{len(neighbours)} follow. Correct the count or the list."
            )
        regions[name] = Row(row.line, neighbours)


def _named(regions: dict[str, Row]) -> dict[str, Row]:
    """The regions of BayesX, with names for the positions of their neighbours."""
    names = {str(place): name for place, name in enumerate(regions)}
    return {
        name: Row(row.line, [names.get(cell, f"at position {cell}") for cell in row.cells])
        for name, row in regions.items()
    }


def _check(sheet: Sheet, regions: dict[str, Row], count: int) -> None:
    if len(regions) != count or not count:
        raise InputError(f"{sheet.name} announces {count:,} regions, and lists {len(regions):,}")
    for name, row in regions.items():
        for other in (other for other in row.cells if other not in regions):
            raise InputError(
                f"{sheet.at(row.line)}: {name!r} has the neighbour {other!r}, which is no region"
            )
