"""An approximate inverse of the information that sees short cycles, and a field's largest mode.

`M` is the mean of the patches' own inverse informations, and needs only `S` on the pattern. A
field's `K` is nearly singular along one smooth `u` in each component, which a local step leaks
into. With `u' K u = 1`, `B X = X u` and `Z = K / 2 + B M B*`, the preconditioner is

    P = M - M B* inv(Z) B M = inv(inv(M) + 2 B* inv(K) B).

`Z` is replaced by a bound that lies on the pattern of `K`, so the level pass factors it. With
eight neighbours or more, a second mode is taken out after the first, with a `Z` of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import passes
from jaxggm.engine.iteration import Problem
from jaxggm.engine.sharing import joined, owned
from jaxggm.engine.substitution import substitute
from jaxggm.kernels import patch_blocks
from jaxggm.kernels.fronts import Conditional
from jaxggm.kernels.indexing import add_at, loop, read, take, write
from jaxggm.kernels.meshes import traced_once
from jaxggm.schedule.levels import Levels
from jaxggm.schedule.patches import PatchClass, Patches

jax.tree_util.register_dataclass(Patches)

# The bound divides by the mode, which far from its peak could underflow.
_LEAST_MODE = 1e-6


class Modes(NamedTuple):
    """For each mode: `u` on the vertices, and the factor of `Z`, which counts if it is `sound`.

    `precision` is the `K` that they belong to.
    """

    u: Array
    factors: tuple[Conditional, ...]
    sound: Array
    precision: Array


def first_modes(levels: Levels, patches: Patches, like: Array) -> Modes:
    """The seeds, with no factors yet."""
    count, dtype = len(patches.seeds), like.dtype
    blank = passes.blank(levels, dtype).conditionals
    factors = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), dtype), blank)
    return Modes(patches.seeds.astype(dtype), factors, jnp.zeros(count, bool), like)


def _edges(table: Array) -> Array:
    return (table >= 0) & ~jnp.eye(table.shape[1], dtype=bool)[None]


@traced_once
def blocks_of(patches: Patches, problem: Problem) -> tuple[Array, ...]:
    """The inverse information of each patch, as its share of `M`."""

    def chunk(some: PatchClass) -> Array:
        given = take(problem.target, some.table), _edges(some.table), some.pairs
        s, edges, pairs = (jnp.moveaxis(each, 0, -1) for each in given)
        w = patch_blocks.completed(s, edges)
        t = patch_blocks.inverse_information(w, pairs, some.positions.shape[1])
        return jnp.moveaxis(t, -1, 0) / patches.overlap.astype(t.dtype)

    return tuple(lax.map(chunk, each) for each in patches.classes)


@traced_once
def _local(patches: Patches, blocks: tuple[Array, ...], problem: Problem, vector: Array) -> Array:
    """`M vector`, but for the isolated vertices."""
    weighted = lax.optimization_barrier(problem.pattern.weights.astype(vector.dtype) * vector)
    result = jnp.zeros_like(vector)
    for each, t in zip(patches.classes, blocks, strict=True):
        x = jnp.where(each.positions >= 0, take(weighted, each.positions), 0)
        y = jnp.einsum("cpab,cpb->cpa", t, x, precision="highest")
        result = add_at(result, each.positions, y)
    return joined(problem.share, result)


def precondition(
    levels: Levels,
    patches: Patches,
    blocks: tuple[Array, ...],
    modes: Modes,
    problem: Problem,
    vector: Array,
) -> Array:
    """`P vector`. Several modes are taken out one after another, and again in reverse."""
    (rows, columns, weights), last = problem.pattern, len(modes.u) - 1

    def take_out(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, found), k = state, last - jnp.abs(turn - last)
        u = read(modes.u, k)
        leak = problem.product(x, u)
        if last:
            leak -= problem.product(modes.precision, read(found, k)) / 2
        y = substitute(levels, modes.factors, leak[:, None], (k,))[:, 0]
        y = lax.optimization_barrier(jnp.where(read(modes.sound, k), y, 0))
        back = (take(y, rows) * take(u, columns) + take(y, columns) * take(u, rows)) / 2
        return x - _local(patches, blocks, problem, back), write(found, y, k)

    start = _local(patches, blocks, problem, vector), jnp.zeros_like(modes.u)
    isolated = (weights == 1) & (take(patches.component, rows) < 0)
    return jnp.where(isolated, vector, loop(0, 2 * last + 1, take_out, start)[0])


def next_modes(
    levels: Levels,
    patches: Patches,
    blocks: tuple[Array, ...],
    old: Modes,
    problem: Problem,
    precision: Array,
    factored: passes.Factor,
) -> tuple[Modes, passes.Factor]:
    """One step of `u <- inv(K) u`, and each new `Z`, for which the factor of `K` lends its pool."""
    u = _orthonormal(patches, problem, substitute(levels, factored.conditionals, old.u.T).T, old.u)

    def of_mode(pool: Array, mode: Array) -> tuple[Array, Any]:
        z = owned(problem.share, precision / 2)
        for each, t in zip(patches.classes, blocks, strict=True):
            z = loop(0, len(t), partial(_add_bounds, each, t, u[0], mode), z)
        of_z = passes.factor(
            levels, joined(problem.share, z), passes.blank(levels, z.dtype)._replace(pool=pool)
        )
        return of_z.pool, (of_z.conditionals, jnp.isfinite(of_z.log_det))

    pool, (factors, sound) = lax.scan(of_mode, factored.pool, u)
    return Modes(u, factors, sound, precision), factored._replace(pool=pool)


def _orthonormal(patches: Patches, problem: Problem, vectors: Array, images: Array) -> Array:
    """`vectors`, whose `images` under `K` are given, with `u' K v` 1 or 0 in each component."""

    def dot(a: Array, b: Array) -> Array:
        sums = add_at(jnp.zeros_like(a), patches.component, owned(problem.share, a * b))
        return take(joined(problem.share, sums), patches.component)

    done: list[Array] = []
    for u, image in zip(vectors, images, strict=True):
        for other in done:
            u -= dot(other, image) * other
        u = jnp.where(patches.component >= 0, u * lax.rsqrt(dot(u, image)), 0)
        done.append(jnp.where(jnp.isfinite(u) & (jnp.abs(u) > _LEAST_MODE), u, _LEAST_MODE))
    return jnp.stack(done)


def _add_bounds(
    each: PatchClass, t: Array, u: Array, mode: Array, number: Array, z: Array
) -> Array:
    table, pairs, positions = passes.chunk_of(each, number)
    vertices, size = positions[:, : table.shape[1]], table.shape[1]
    local = _edges(table), take(u, vertices), take(mode, vertices)
    bound = patch_blocks.mode_bound(read(t, number), pairs, *local)
    return add_at(z, jnp.where(np.triu(np.ones((size, size), bool))[None], table, -1), bound)
