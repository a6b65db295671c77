"""A fit as a distribution: the likelihood of new rows, and draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.sampling import sample
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, renumbering
from jaxggm.inputs.frames import as_table
from jaxggm.inputs.observations import observations
from jaxggm.inputs.scalars import whole_number

if TYPE_CHECKING:
    from jaxggm.gaussian.fitted import Fitted


def score(fit: Fitted, data: Any) -> float:
    """The mean log-likelihood of the rows of `data`; incomplete ones are dropped with a warning."""
    graph, table = fit.graph, as_table(data)
    if table.labels is None or isinstance(graph.nodes, range):
        if table.width != graph.p:
            raise InputError(
                f"data has {table.width} columns, but the fit has {graph.p} variables; "
                f"without names on both sides, columns are matched by position"
            )
        new, rank = observations(table, None), np.arange(graph.p)
    else:
        new = observations(table, Graph(graph.nodes, graph.edges[:0]))
        rank = renumbering(graph, new.graph, "data")
    mean, s = host_moments(rank[graph.edges], new.x)
    shift, (i, j) = mean[rank] - fit.data.mean, entries(graph)
    return fit.log_likelihood_of(np.append(s[rank], s[graph.p :]) + shift[i] * shift[j])


def draw(fit: Fitted, count: int, seed: int) -> Any:
    """`count` rows from the fitted model."""
    count = whole_number("count", count, least=0)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    memory.require(3 * 8 * count * fit.graph.p, f"a sample of {count:,} rows")
    with jax.enable_x64():
        rows = np.asarray(sample(jax.random.key(seed), fit.plan, fit.k, (count,)))
    rows = rows + fit.data.mean
    if isinstance(fit.nodes, range):
        return rows
    import pandas as pd

    return pd.DataFrame(rows, columns=list(fit.nodes), copy=False)
