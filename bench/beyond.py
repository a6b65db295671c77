"""What graphs too large for this machine would need on many cards, by calculation.

`python -m bench.beyond` rewrites the table in docs/devices.md. It takes the planner's figures for a
grid that does fit, and scales them as nested dissection does. The top of the tree, the pool and the
exchange grow as the square of the width: `p` in the plane, and `p^(4/3)` in space. The rest
grows as `p log p` in the plane, and as the top does in space.
"""

import math

from bench import workloads
from bench.pages import DOCS, Row, markdown, rewrite
from jaxggm.graph.model import Graph
from jaxggm.schedule.choice import choose
from jaxggm.schedule.footprint import footprint

CARDS, GIB = (8, 64, 256), 2**30


def rows_for(space: str, graph: Graph, sizes: tuple[int, ...]) -> list[Row]:
    tree = choose(graph, "newton", "auto", accelerator=False).tree
    known = {cards: footprint(graph, tree, True, cards) for cards in CARDS}

    def row(power: int, cards: int) -> Row:
        at, growth = known[cards], 10**power / graph.p
        fronts = growth if space == "plane" else growth ** (4 / 3)
        rest = growth * math.log(10**power, graph.p) if space == "plane" else fronts
        top, whole = at.top * fronts, at.whole * growth
        return {
            "Grid": f"10^{power} in the {space}" if space == "plane" else f"10^{power} in space",
            "Cards": cards,
            "On each (GiB)": (top + whole + (at.per_device - at.top - at.whole) * rest) / GIB,
            "Of that, the top": top / GIB,
            "Whole vectors": whole / GIB,
            "The pool": at.pool * fronts / GIB,
            "Exchanged in a pass (GiB)": at.exchanged * fronts / GIB,
        }

    return [row(power, cards) for power in sizes for cards in CARDS]


def main() -> None:
    plane = Graph(range(700**2), workloads.lattice(700, 700))
    space = Graph(range(47**3), workloads.cube(47))
    table = markdown(rows_for("plane", plane, (7, 8)) + rows_for("space", space, (6,)))
    print(table)
    page = DOCS / "devices.md"
    page.write_text(rewrite(page.read_text("utf-8"), "beyond", table), "utf-8")


if __name__ == "__main__":
    main()
