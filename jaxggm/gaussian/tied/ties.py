"""The part of a recipe that ties parameters together."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.graph.terms import Terms


class Ties(NamedTuple):
    """`K` is a sum of the `terms`, and the mean one of the `(p, q)` `covariates`, or else free."""

    terms: Terms
    covariates: np.ndarray | None
    covariate_names: tuple[Hashable, ...]

    @property
    def parameters(self) -> int:
        """The coefficients of the terms and of the mean."""
        means = self.terms.graph.p if self.covariates is None else len(self.covariate_names)
        return len(self.terms.names) + means

    def on(self, graph: Graph, rank: np.ndarray) -> Ties:
        """The same on a `graph` that holds their own, whose variable `v` is its `rank[v]`."""
        from scipy.sparse import csr_array

        old, shape = self.terms.vectors, (len(self.terms.names), graph.p + graph.m)
        places = graph.positions(*(rank[ends] for ends in entries(self.terms.graph)))
        vectors = csr_array((old.data, places[old.indices], old.indptr), shape=shape, copy=True)
        covariates = None if self.covariates is None else self.covariates[np.argsort(rank)]
        return Ties(Terms(self.terms.names, graph, vectors), covariates, self.covariate_names)

    def state(self) -> dict[str, Any]:
        """Built-in values and arrays."""
        names, graph, vectors = self.terms
        return self._asdict() | {
            "terms": (names, graph.nodes, graph.edges),
            "vectors": (vectors.data, vectors.indices, vectors.indptr),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Ties:
        """The inverse of `state`."""
        from scipy.sparse import csr_array

        names, graph = state["terms"][0], Graph(*state["terms"][1:])
        vectors = csr_array(state["vectors"], shape=(len(names), graph.p + graph.m))
        return cls(Terms(names, graph, vectors), state["covariates"], state["covariate_names"])


class Coefficients(NamedTuple):
    """What a tied fit holds beside `K`.

    Attributes
    ----------
    root
        `root @ root.T` is the covariance of `theta`.
    beta, beta_errors
        The coefficients of the mean, and their standard errors.
    means, products
        Those of the observed values, and their covariance on the pattern with those means in the
        holes, which is left empty for one row. They tell data sets apart.
    """

    theta: np.ndarray
    root: np.ndarray
    beta: np.ndarray
    beta_errors: np.ndarray
    means: np.ndarray
    products: np.ndarray
