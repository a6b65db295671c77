"""Block Gibbs for the G-Wishart: a DFA sweep with a Wishart draw in place of each `inv(S_cc)`.

The marginal precision of a complete set is independent of the rest of `K`, so replacing it by a
draw leaves the distribution as it is. Any cliques that cover the edges and vertices will do.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import pad
from jaxggm.arrays.workers import cores, in_threads
from jaxggm.engine.walk import walk
from jaxggm.errors import InputError
from jaxggm.gaussian.bayes.wishart import CliqueWisharts
from jaxggm.kernels.compiling import QuicklyCompiled, on_accelerator
from jaxggm.kernels.indexing import add_at
from jaxggm.report.progress import progress
from jaxggm.schedule.tour import ADJUST, Tour

# A call of the compiled program makes this many sweeps, or fewer if they hold this many targets.
_SWEEPS, _VALUES = 50, 1 << 20


def run_chains(
    plan: Plan, df: float, scale: np.ndarray, chains: int, warm_up: int, draws: int, seed: int
) -> np.ndarray:
    """`(chains, draws, p + m)` draws, for a DFA plan and a `scale` whose diagonal is `df`."""
    tour, weights = compiled(plan).program.schedule, compiled(plan).pattern.weights
    try:
        wisharts = CliqueWisharts(tour, df, scale)
    except np.linalg.LinAlgError:
        raise _too_singular() from None
    sweeps = int(np.clip(_VALUES // len(wisharts.order), 1, _SWEEPS))
    streams = [np.random.default_rng([seed, chain]) for chain in range(chains)]
    # Each chain starts from its own random diagonal, far from the others and from the mode.
    states = pad(plan, np.array([stream.lognormal(size=plan.p) for stream in streams]))
    kept = np.empty((chains, draws, len(scale)))

    def advance(done: int, group: slice) -> None:
        """Take some chains on from draw `done`, which is negative during the warm-up."""
        targets = np.stack([wisharts.draw(stream, sweeps) for stream in streams[group]], axis=1)
        block, sound = jax.device_get(_sweeps(tour, weights, states[group], targets))
        if not sound:
            raise _too_singular()
        states[group] = block[-1]
        wanted = block[max(-done, 0) : draws - done, :, : len(scale)].swapaxes(0, 1)
        kept[group, max(done, 0) : max(done + sweeps, 0)] = wanted

    # On a CPU a batch of a few chains is slower than one after another, so each gets a thread.
    size = chains if on_accelerator() else 1
    groups = [slice(first, first + size) for first in range(0, chains, size)]
    with progress(warm_up + draws, "sweeps") as bar:
        for done in range(-warm_up, draws, sweeps):
            # Threads that met an uncompiled program together would each compile it.
            threads = 1 if done == -warm_up else min(cores(), len(groups))
            list(in_threads(partial(advance, done), groups, threads))
            bar.update(min(sweeps, draws - done))
    return kept


def _too_singular() -> InputError:
    return InputError(
        "the posterior is too close to singular to sample in float64, since some variables are "
        "nearly linear in others; use a larger prior_scale, or leave one of them out"
    )


@QuicklyCompiled
def _sweeps(tour: Tour, weights: Array, start: Array, targets: Array) -> tuple[Array, Array]:
    """The chains' states after each sweep, and whether each sweep began positive definite."""

    def sweep(k: Array, drawn: Array) -> tuple[Array, Array]:
        walked = walk(tour, jnp.asarray(ADJUST, np.int32), k, drawn)
        k = add_at(k, tour.entry_in_pattern, drawn - walked.replaced)
        return k, jnp.isfinite(walked.log_det(weights) + k.sum())

    def step(states: Array, drawn: Array) -> tuple[Array, Any]:
        if len(states) == 1:
            states, sound = (each[None] for each in sweep(states[0], drawn[0]))
        else:
            states, sound = jax.vmap(sweep)(states, drawn)
        return states, (states, sound)

    states, sound = lax.scan(step, start, targets)[1]
    return states, sound.all()
