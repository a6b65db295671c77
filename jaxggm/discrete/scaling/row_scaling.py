"""The loop of raking: each row's weight is scaled to one margin after another."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.discrete.scaling import ipf
from jaxggm.discrete.scaling.ipf import Scaling
from jaxggm.discrete.scaling.tour import MIN_LENGTH
from jaxggm.schedule.capacity import round_up


def run(
    entries: np.ndarray,
    offsets: np.ndarray,
    shares: np.ndarray,
    limits: np.ndarray | None,
    targets: np.ndarray,
    tol: float,
) -> Scaling:
    """Scale `shares`, one for each row, to `targets`; the state's `tables` are the new shares.

    Row `i` falls in `targets[entries[k, i]]` on margin `k`, whose cells start at `offsets[k]`.
    `limits` is `(2, rows)`: the least and the greatest share. The sweeps clip a share only where
    they sum it, so that it can leave a limit again, and the result is the nearest within them.
    """
    count, rows = entries.shape
    # Padding has no weight, and small samples all share one compiled program.
    spare = [round_up(max(n, MIN_LENGTH), 8) - n for n in (rows, len(targets))]
    arguments = (
        np.pad(entries, [(0, -count % 4), (0, spare[0])]),
        np.int32(count),
        np.pad(np.repeat(np.arange(count, dtype=np.int32), np.diff(offsets)), (0, spare[1])),
        None if limits is None else np.pad(limits, [(0, 0), (0, spare[0])]),
        np.pad(targets, (0, spare[1])),
        np.float64(tol),
    )
    with ipf.on_processor():
        advance = partial(_iterate, *jax.device_put(arguments))
        first = ipf.unswept(np.pad(shares, (0, spare[0])), None)
        state = ipf.in_slices(advance, first, arguments[0].size, ipf.MAX_SWEEPS)
    scaled = state.tables[:rows]
    return state._replace(tables=scaled if limits is None else scaled.clip(*limits))


@jax.jit
def _iterate(
    entries: Array,
    count: Array,
    owners: Array,
    limits: Array | None,
    targets: Array,
    tol: Any,
    state: Scaling,
    stop: Any,
) -> Scaling:
    # The residual stands still while a clipped share makes its way back to its limit.
    patience = ipf.PATIENCE + (0 if limits is None else ipf.SLICE // entries.size)

    def marginal(k: Array, shares: Array) -> tuple[Array, Array]:
        """The sums on margin `k`, and their largest distance from its target."""
        shares = shares if limits is None else shares.clip(limits[0], limits[1])
        found = jnp.zeros_like(targets).at[entries[k]].add(shares, mode="promise_in_bounds")
        return found, jnp.where(owners == k, jnp.abs(found - targets), 0).max()

    def adjust(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares, worst = carry
        found, error = marginal(k, shares)
        ratios = jnp.where(found > 0, targets / found, 0)
        scaled = shares * ratios.at[entries[k]].get(mode="promise_in_bounds")
        # Targets that the limits rule out would drive a share to overflow.
        scaled = scaled if limits is None else scaled.clip(1e-200, 1e200)
        return scaled, jnp.maximum(worst, error)

    def sweep(state: Scaling) -> Scaling:
        zero, first = np.float64(0), np.int32(0)
        shares, seen = lax.fori_loop(first, count, adjust, (state.tables, zero))

        # The errors met on the way belong to earlier weights. Once they pass, check the last ones.
        def measure(k: Array, worst: Array) -> Array:
            return jnp.maximum(worst, marginal(k, shares)[1])

        residual = lax.fori_loop(first, lax.select(seen <= tol, count, first), measure, seen)
        return ipf.judge(state, shares, state.separators, residual, tol, patience)

    return lax.while_loop(partial(ipf.unfinished, max_iter=stop), sweep, state)
