"""Run the benchmarks, print their tables with the goals, and rewrite docs/benchmarks.md.

The large graphs alone take 20 minutes and 14 GiB. All run on whatever device JAX finds.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from bench.contents import SECTIONS, UNPUBLISHED
from bench.pages import DOCS, for_users, markdown, rewrite
from bench.sections import Bench


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument(
        "--also", action="append", default=[], help="another interpreter that has jaxggm"
    )
    parser.add_argument("--no-write", action="store_true", help="leave the manual as it is")
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")

    page = DOCS / "benchmarks.md"
    with tempfile.TemporaryDirectory() as folder:
        images = Path(folder) if options.no_write else DOCS / "images"
        bench = Bench([sys.executable, *options.also], Path(folder), images)
        for name in options.sections or SECTIONS:
            rows = SECTIONS[name](bench)
            print(f"{name}\n\n{markdown(rows)}", flush=True)
            if not options.no_write and name not in UNPUBLISHED:
                table = markdown(for_users(rows))
                page.write_text(rewrite(page.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
