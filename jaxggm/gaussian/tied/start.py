"""A positive definite sum of the terms, or the finding that there is none."""

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.tied.likelihood import Objective, Point
from jaxggm.gaussian.tied.newton import Climb
from jaxggm.graph.terms import Terms

# No sum is looked for whose least eigenvalue is a smaller power of ten of their mean.
_DIGITS = 12


def definite_start(objective: Objective, variances: np.ndarray) -> Point:
    """Independence with about these `variances`, or else any definite sum."""
    terms, p = objective.terms, objective.terms.graph.p
    diagonal = np.diff(terms.vectors[:, p:].indptr) == 0
    if diagonal.any() and (point := objective.at(_nearest(terms, diagonal, variances))):
        return point
    # The terms' own diagonals give the units in which to look.
    sizes = objective.magnitudes.vectors
    units = 1 / sizes.sum(axis=1) @ sizes[:, :p]
    if units.all():
        if point := objective.at(_nearest(terms, np.ones_like(diagonal), 1 / units)):
            return point
        if (theta := _by_barrier(objective, units)) is not None and (point := objective.at(theta)):
            return point
    raise InputError(
        f"no positive definite sum of the terms was found. A Laplacian or an adjacency matrix "
        f"needs a diagonal term beside it, such as scipy.sparse.eye_array({p})"
    )


def _nearest(terms: Terms, chosen: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The sum of the `chosen` terms that is nearest to `1 / variances`, relative to that."""
    some = terms._replace(vectors=terms.vectors[chosen])
    gram, theta = some.gram(variances), np.zeros(len(chosen))
    lengths = np.sqrt(np.diagonal(gram))
    traces = some.traces(np.append(variances, np.zeros(terms.graph.m))) / lengths
    theta[chosen] = np.linalg.lstsq(gram / lengths / lengths[:, None], traces)[0] / lengths
    return theta


def _by_barrier(objective: Objective, units: np.ndarray) -> np.ndarray | None:
    """Add the identity as a term, and make its coefficient `c` ever dearer, until it is negative.

    The objective is `log det K - trace(K) - price * c`. If `c` is positive at its maximum, then
    the inverse there shows that no sum has a least eigenvalue above `p / price` of their mean.
    All this is in the `units` that make their diagonal matrix the identity.
    """
    from scipy import sparse

    terms, p = objective.terms, objective.terms.graph.p
    identity, inverse = (np.append(each, np.zeros(terms.graph.m)) for each in (units, 1 / units))
    vectors = sparse.vstack([terms.vectors, sparse.csr_array(identity[None])], format="csr")
    wider = Terms((*terms.names, None), terms.graph, vectors)
    if len(wider.dependent()):
        return None
    last = np.eye(len(wider.names))[-1]
    theta, basis = last, None
    for price in p * 10.0 ** np.arange(_DIGITS + 1):
        barrier = Objective(wider, objective.algebra, wider.traces(inverse) + price * last)
        if (point := barrier.at(theta)) is None:
            return None
        outcome = Climb(barrier, point, basis, lambda point: point.theta[-1] < 0).run(1e-2)
        theta, basis = outcome.point.theta, outcome.curvature.basis
        if theta[-1] < 0:
            return theta[:-1]
    return None
