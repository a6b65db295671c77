"""Tables in Markdown, and their places in the pages of the manual."""

import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"

Row = dict[str, Any]


def cell(value: Any) -> str:
    """A float to three figures, and nothing for None."""
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.12g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else value


def markdown(rows: list[Row]) -> str:
    """A table whose header is the keys of the rows."""
    lines = [rows[0], ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def for_users(rows: list[Row]) -> list[Row]:
    """The rows without their goals, and without the bold that marks a miss."""
    return [
        {k: cell(value).replace("**", "") for k, value in row.items() if not k.startswith("Goal")}
        for row in rows
    ]


def rewrite(page: str, name: str, table: str) -> str:
    """`page` with `table` between the marker comments for `name`."""
    span = rf"(<!-- {name}: begin -->\n).*?(<!-- {name}: end -->)"
    page, count = re.subn(span, lambda m: f"{m[1]}\n{table}\n{m[2]}", page, flags=re.DOTALL)
    if count != 1:
        raise RuntimeError(f"the page must have one pair of markers for {name!r}, not {count}")
    return page
