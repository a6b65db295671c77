"""Work on many rows, in pieces of bounded size."""

from jaxggm.inputs.observations import CHUNK_CELLS


def chunks(count: int, width: int, cells: int = CHUNK_CELLS) -> list[slice]:
    """Cut `count` rows of `width` values into runs of at most `cells` values, or of one row."""
    step = max(1, cells // max(1, width))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
