"""`posterior`: from checked input, through the chains and their diagnostics, to a `Posterior`."""

from typing import Any

import numpy as np

from jaxggm.errors import ConvergenceWarning
from jaxggm.gaussian import lineage
from jaxggm.gaussian.bayes.diagnostics import diagnose, doubts
from jaxggm.gaussian.bayes.gibbs import run_chains
from jaxggm.gaussian.bayes.posterior_result import Posterior, Sampled
from jaxggm.gaussian.bayes.prior import checked_df, checked_scale
from jaxggm.gaussian.fitting import required
from jaxggm.gaussian.intake import Asked, read_rows
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.result import record_of, source_of
from jaxggm.gaussian.stored import check_room
from jaxggm.gaussian.sufficient import summarise
from jaxggm.gaussian.uses import USES, check_use
from jaxggm.graph.patterns import scales
from jaxggm.inputs.scalars import whole_number
from jaxggm.report.messages import warn

_LEAST_WARM_UP = 100


def posterior(
    data: Any,
    graph: Any,
    draws: int = 1000,
    *,
    chains: int = 4,
    prior_df: float = 3,
    prior_scale: Any = None,
    seed: int = 0,
) -> Posterior:
    """Draw the precision `K` from its posterior under a G-Wishart prior, by block Gibbs.

    The prior density is proportional to `det(K)^((b - 2) / 2) exp(-trace(D K) / 2)`, over the
    positive definite `K` that are zero off the graph. The mean has a flat prior, and is integrated
    out. The posterior exists even where the maximum-likelihood estimate does not.

    Parameters
    ----------
    data, graph
        As in `fit`. Incomplete rows are dropped, with a warning. The frequencies of a `Fit` are
        kept, and any other part of how it was made is refused or named in a warning.
    draws
        How many each chain keeps. A warm-up of a quarter as many, and at least 100, comes first.
    chains
        How many to run, each from its own random start.
    prior_df
        `b`, which must be above 2.
    prior_scale
        `D`, in the units of a covariance: a number for that multiple of the identity, a diagonal,
        or a matrix as `fit_covariance` takes it. The default is the variances of the data, so that
        their units do not matter.
    seed
        The same seed gives the same draws.

    Returns
    -------
    Posterior
        The draws, in float64, with their diagnostics.

    Raises
    ------
    InputError
        If the data, the graph or an argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        If an R-hat is above 1.05, or an effective size is below 400.
    """
    draws, chains = whole_number("draws", draws, least=4), whole_number("chains", chains, least=1)
    seed, prior_df = whole_number("seed", seed, least=0, most=2**63 - 1), checked_df(prior_df)
    given, asked = record_of(graph), Asked(missing="drop", frequencies_name=None)
    if given is not None:
        # These are refused whether or not their weights can be found.
        check_use(
            "posterior", {k: v for k, v in given.parts.items() if k in USES["posterior"].refuses}
        )
    checked, recipe = read_rows(data, required(graph), asked, given, choices=())
    model, n = checked.graph, checked.n
    check_room(chains * draws, model.p + model.m, "draws or chains")
    s = summarise(checked, recipe).s
    if given is not None:
        parts = given.parts
        if not lineage.saw(given, checked) and not lineage.has_correlations(given, model, s):
            parts.pop("search", None)
        check_use("posterior", parts)
    elif lineage.searched_in(source_of(graph), checked):
        check_use("posterior", {"search": "a search"})

    # The posterior has `b + n - 1` and `D + n S`. In these units K is of the order of 1.
    df = prior_df + n - 1
    scale = checked_scale(prior_scale, model, s) / df + s * (n / df)
    units, warm_up = scales(model, scale), max(_LEAST_WARM_UP, draws // 4)
    kept = run_chains(plan_for(model, "dfa"), df, scale / units * df, chains, warm_up, draws, seed)
    r_hat, effective_size = diagnose(kept)
    kept /= units
    if note := doubts(r_hat, effective_size):
        warn(note, ConvergenceWarning)
    precision = np.reshape(kept, (chains * draws, -1))
    return Posterior(model, Sampled(n, prior_df, chains, warm_up, precision, r_hat, effective_size))
