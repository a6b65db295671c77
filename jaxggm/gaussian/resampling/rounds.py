"""Share numbered resamples out among threads and processes, a batch at a time."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple
from zlib import crc32

import jax
import numpy as np

from jaxggm.arrays.workers import from_every_process, in_threads
from jaxggm.errors import InputError
from jaxggm.report.progress import progress

# A thread holds this many resamples and values at a time, or else one call of the solver.
BATCH, BATCH_VALUES = 256, 1 << 16

# A row of values for each resample, NaN where it has no fit, and the `Status` of each.
Results = tuple[np.ndarray, np.ndarray]


class Job(NamedTuple):
    """`run(start, stop)` gives `width` values for each of those resamples.

    `sizes` are the numbers of resamples that fill a call of its solver, and `threads` how many
    may run it at once. A batch has at `most` so many, or else one call.
    """

    run: Callable[[int, int], Results]
    width: int
    sizes: tuple[int, ...] = (1,)
    threads: int = 1
    most: int = BATCH


def in_rounds(job: Job, count: int, unit: str) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Consecutive ranges of `count` resamples, with their outcomes. Every process gets them all."""
    processes = jax.process_count()
    batch = int(from_every_process(np.array(_batch(job, -(-count // processes)))).max())
    firsts = range(0, count, processes * batch)

    def own(first: int) -> Results:
        start = first + jax.process_index() * batch
        values, status = np.zeros((batch, job.width)), np.zeros(batch, np.int8)
        if (stop := min(start + batch, count)) > start:
            values[: stop - start], status[: stop - start] = job.run(start, stop)
        return values, status

    outcomes = in_threads(own, firsts, min(job.threads, len(firsts)))
    with progress(count, unit) as bar, closing(outcomes):
        for first, outcome in zip(firsts, outcomes, strict=True):
            values, status = from_every_process(outcome)
            done = min(processes * batch, count - first)
            values = values.reshape(processes * batch, job.width)
            yield slice(first, first + done), values[:done], status.ravel()[:done]
            bar.update(done)


def collected(job: Job, count: int, unit: str) -> Results:
    """The outcomes of all `count` resamples."""
    values, status = np.empty((count, job.width)), np.empty(count, np.int8)
    for rows, some, ends in in_rounds(job, count, unit):
        values[rows], status[rows] = some, ends
    return values, status


def _batch(job: Job, count: int) -> int:
    """A size that gives every thread equally many batches, and fills the solver's calls."""
    most = max(job.sizes[-1], min(job.most, BATCH_VALUES // max(job.width, 1)))
    batches = job.threads * -(-count // (job.threads * most))
    return job.sizes[0] * -(-count // (batches * job.sizes[0]))


def check_processes_agree(settings: list[float | str], variances: np.ndarray) -> None:
    """Processes that differ would mix unrelated resamples, or wait for each other for ever."""
    # The hash of a string differs between processes.
    codes = [crc32(each.encode()) if isinstance(each, str) else hash(each) for each in settings]
    own = np.array(codes), np.log(variances).mean()
    exact, rounded = from_every_process(own)
    if (exact != exact[0]).any() or np.ptp(rounded) > 1e-9:
        raise InputError(
            "the processes of jax.distributed made this call with different data or arguments; "
            "give each the whole data and the same seed, and they share out the resamples"
        )
