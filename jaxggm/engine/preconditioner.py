"""An approximate inverse of the information, for quasi-Newton and Newton steps and derivatives.

It has two forms. `clique_terms` is the cheaper, and serves weak correlations and graphs that are
no meshes. `patch_terms` keeps the steps from growing with the size of a field. A fit that is driven
from the host compiles only the form that its data need. A traced one holds both, and branches.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxggm.engine import clique_terms, passes, patch_terms
from jaxggm.engine.information import Information
from jaxggm.engine.iteration import Problem
from jaxggm.kernels.fused import in_any_member


class Preconditioner(NamedTuple):
    """The cliques' part, and if there are patches, theirs and whether it is `wanted`."""

    local: clique_terms.Local
    blocks: tuple[Array, ...] = ()
    mode: patch_terms.Modes | None = None
    wanted: Any = False


def prepared(information: Information, problem: Problem) -> Preconditioner:
    """What follows from `S` alone."""
    local, patches = clique_terms.local_of(information.cover, problem), information.patches
    if patches is None:
        return Preconditioner(local)
    mode = patch_terms.first_modes(information.levels, patches, problem.target)
    blocks = partial(patch_terms.blocks_of, patches, problem)
    if patches.least is None:
        return Preconditioner(local, blocks(), mode, jnp.ones((), bool))
    wanted, shapes = problem.strength() > patches.least, jax.eval_shape(blocks)
    unused = partial(jax.tree.map, jnp.zeros_like, shapes)
    return Preconditioner(local, lax.cond(in_any_member(wanted), blocks, unused), mode, wanted)


def refreshed(
    information: Information,
    old: Preconditioner,
    problem: Problem,
    precision: Array,
    factored: passes.Factor,
    times: Any,
) -> tuple[Preconditioner, passes.Factor]:
    """Follow `precision`, whose factor is given, if `times` is true."""
    if information.patches is None:
        return old, factored
    following = partial(patch_terms.next_modes, information.levels, information.patches, old.blocks)

    def once(state: Any) -> Any:
        return jnp.zeros((), bool), *following(state[1], problem, precision, state[2])

    # A branch would copy the factors, and a loop of one turn or none does not.
    state = (in_any_member(old.wanted & times), old.mode, factored)
    _, mode, factored = lax.while_loop(lambda state: state[0], once, state)
    return old._replace(mode=mode), factored


def precondition(
    information: Information, parts: Preconditioner, problem: Problem, vector: Array
) -> Array:
    """Approximately solve `inv(K) X inv(K) = vector`."""
    levels, patches = information.levels, information.patches
    by_cliques = partial(clique_terms.precondition, information.cover, parts.local, problem)
    if patches is None or parts.mode is None:
        return by_cliques(vector)
    by_patches = partial(
        patch_terms.precondition, levels, patches, parts.blocks, parts.mode, problem
    )
    if patches.least is None:
        return by_patches(vector)
    return lax.cond(parts.wanted, by_patches, by_cliques, vector)
