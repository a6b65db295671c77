"""Tables, standard errors and tests of a fit with tied parameters."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.fitted import Fitted
from jaxggm.graph.patterns import entries, renumbering, scales
from jaxggm.report.messages import listed

# A vector lies in a span if it leaves this share of its length, as one of float32 does.
_OUTSIDE = 1e-6


def columns(fit: Fitted, of_mean: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """The names, estimates and standard errors of the terms' coefficients, or of the mean's."""
    ties, found = fit.recipe.ties, fit.estimate.coefficients
    assert ties is not None and found is not None
    if not of_mean:
        return ties.terms.names, found.theta, np.linalg.norm(found.root, axis=1)
    names = fit.nodes if ties.covariates is None else ties.covariate_names
    return names, found.beta, found.beta_errors


def table(fit: Fitted, of_mean: bool) -> Any:
    """`Fit.coefficients` or `Fit.mean_coefficients`."""
    if fit.recipe.ties is None:
        return None
    import pandas as pd

    names, estimates, errors = columns(fit, of_mean)
    index = pd.Index(names, name="covariate" if of_mean else "term", tupleize_cols=False)
    return pd.DataFrame({"estimate": estimates, "std_error": errors}, index=index, copy=True)


def refuse_ties(fit: Fitted, what: str) -> None:
    """Refuse what takes each edge for a parameter."""
    if fit.recipe.ties is not None:
        raise InputError(
            f"{what} takes each edge for a parameter, and this fit has tied parameters; fit fewer "
            f"or more terms, and use compare or bic"
        )


def _signature(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The `means` and the `products` of `Coefficients`, for any fit."""
    if (found := fit.estimate.coefficients) is not None:
        return found.means, found.products
    return fit.mean if fit.data.gaps is None else fit.data.gaps.means, fit.data.signature


def have_same_data(fit: Fitted, other: Fitted) -> bool:
    """Whether the two have one size, one mean, and equal covariances where both have any."""
    if (rank := lineage.rank_in(fit, other.graph)) is None or not np.isclose(fit.n, other.n):
        return False
    (means, products), (their_means, theirs) = _signature(fit), _signature(other)
    slack = 1e-6 * (np.abs(np.nan_to_num(means)) + np.sqrt(fit.s[: fit.graph.p]))
    same = np.isclose(means, their_means[rank], rtol=0, atol=slack, equal_nan=True).all()
    if not (same or "no mean" in fit.parts | other.parts):
        return False
    if not (len(products) and len(theirs)):
        return True
    places = other.graph.positions(*(rank[ends] for ends in entries(fit.graph)))
    close = np.abs(products - theirs[places]) <= 1e-5 * scales(fit.graph, products)
    return bool(close[places >= 0].all())


def checked_rank(small: Fitted, large: Fitted) -> np.ndarray:
    """The position in `large` of each variable of `small`, which must be of the same data."""
    if isinstance(small.nodes, range) or isinstance(large.nodes, range):
        rank = lineage.rank_in(small, large.graph)
    else:
        rank = renumbering(small.graph, large.graph, "other")
    if rank is None or not have_same_data(small, large) or small.recipe.ridge + large.recipe.ridge:
        raise InputError(
            "the fits are of different data; fit both to the same rows, with the same missing, "
            "and with no weights or ridge"
        )
    return rank


def outside(small: Fitted, large: Fitted, rank: np.ndarray) -> str | None:
    """What the smaller model allows, and the larger does not."""
    (i, j), outer = entries(small.graph), large.recipe.ties
    places = large.graph.positions(rank[i], rank[j])
    if (extra := np.flatnonzero(places < 0)).size:
        edge = listed(small.nodes, [i[extra[0]], j[extra[0]]])
        return f"the edge ({edge}) is not in the larger one"
    if outer is None:
        return None
    from scipy.sparse import eye_array

    if small.recipe.ties is None:
        inner, vectors = None, eye_array(len(large.k), format="csr")[places]
    else:
        inner = small.recipe.ties.on(large.graph, rank)
        vectors = inner.terms.vectors
    if (term := _first_outside(vectors, outer.terms.vectors)) is not None:
        what = "a free entry of K" if inner is None else f"the term {inner.terms.names[term]!r}"
        return f"{what} is no sum of the larger one's terms"
    if outer.covariates is None or len(outer.covariate_names) == large.graph.p:
        return None
    if inner is None or inner.covariates is None:
        return "the smaller has a free mean for each variable, and the larger has not"
    basis = np.linalg.qr(outer.covariates)[0]
    left = np.linalg.norm(inner.covariates - basis @ (basis.T @ inner.covariates), axis=0)
    for v in np.flatnonzero(left > _OUTSIDE * np.linalg.norm(inner.covariates, axis=0))[:1]:
        return f"the covariate {inner.covariate_names[v]!r} is no sum of the larger one's"
    return None


def _first_outside(vectors: Any, span: Any) -> int | None:
    """The first sparse row of `vectors` that is no sum of those of `span`."""
    from scipy.sparse import diags_array

    span = diags_array((span * span).sum(axis=1) ** -0.5) @ span
    weights = np.linalg.solve((span @ span.T).toarray(), (span @ vectors.T).toarray())
    for number, each in enumerate(weights.T):
        vector = vectors[[number]].toarray()[0]
        if np.linalg.norm(vector - each @ span) > _OUTSIDE * np.linalg.norm(vector):
            return number
    return None
