"""A fit with each option, and the slow, obvious way to make it again from other rows."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from gaussian_cases import NAMES, frame, ring

import jaxggm
from jaxggm.gaussian.result import fitted_of

RNG, RING, N = np.random.default_rng(5), ring(NAMES), 120
PLAIN = frame(N)
GAPS = PLAIN.mask(RNG.random(PLAIN.shape) < 0.06)
RATINGS = PLAIN.apply(lambda column: np.digitize(column, [2.2, 3, 3.8]))
FREQUENCIES, SURVEY = RNG.integers(0, 4, N), 1000 * RNG.lognormal(0, 0.4, N)
COUNTS, GROUP = RNG.multinomial(N, np.full(N, 1 / N), 2), np.arange(N) % 2
SOME = [*RING, ("a", "c"), ("b", "d"), ("b", "e")]


class Option(NamedTuple):
    """`make(data, **arguments)`, where `flags` say the same to the command line."""

    make: Callable
    arguments: dict
    data: pd.DataFrame = PLAIN
    flags: str | None = None


def on_ring(data, **arguments):
    return jaxggm.fit(data, RING, **arguments)


def of_matrix(data, mean=False, ridge=0.0):
    centre = data.mean()[::-1] if mean else None
    return jaxggm.fit_covariance(data.cov(ddof=0), len(data), RING, mean=centre, ridge=ridge)


def lasso_of_matrix(data, n):
    return jaxggm.lasso(data.cov(ddof=0), 0.12, n=len(data))


def select_from_lasso(data, start, **arguments):
    return jaxggm.select(data, jaxggm.lasso(data, 0.12), **arguments)


def lasso_then_fit(data, ridge, **arguments):
    return jaxggm.fit(data, jaxggm.lasso(data, 0.12, **arguments), ridge=ridge, **arguments)


def on_grid(data, **arguments):
    return jaxggm.fit(data, jaxggm.Grid(5, 1, periodic=0), **arguments)


def tied(data, **arguments):
    return jaxggm.fit_tied(data, **arguments)


STEP = np.roll(np.eye(5), 1, axis=0)
TERMS = {"ring": STEP + STEP.T} | {name: np.diag(np.eye(5)[v]) for v, name in enumerate(NAMES)}
OPTIONS = {
    "plain": Option(on_ring, {}, flags="fit ring.txt"),
    "weights": Option(on_ring, {"weights": FREQUENCIES}, flags="fit ring.txt --weights w"),
    "survey": Option(on_ring, {"survey_weights": SURVEY}, flags="fit ring.txt --survey-weights w"),
    "ml": Option(on_ring, {"missing": "ml"}, GAPS, "fit ring.txt --missing ml"),
    "pairwise": Option(on_ring, {"missing": "pairwise"}, GAPS, "fit ring.txt --missing pairwise"),
    "ridge": Option(on_ring, {"ridge": 0.2}, flags="fit ring.txt --ridge 0.2"),
    "spearman": Option(
        on_ring, {"correlation": "spearman"}, flags="fit ring.txt --correlation spearman"
    ),
    "polychoric": Option(
        on_ring,
        {"correlation": "polychoric", "weights": FREQUENCIES},
        RATINGS,
        "fit ring.txt --correlation polychoric --weights w",
    ),
    "matrix": Option(of_matrix, {"ridge": 0.0}),
    "matrix and mean": Option(of_matrix, {"mean": True}),
    "lasso": Option(jaxggm.lasso, {"penalty": 0.12}, flags="lasso --penalty 0.12"),
    "lasso of a matrix": Option(lasso_of_matrix, {"n": N}),
    "refitted lasso": Option(
        jaxggm.lasso,
        {"refit": True, "within": SOME, "criterion": "ebic", "gamma": 0.1, "weights": FREQUENCIES},
    ),
    "lasso with gaps": Option(
        jaxggm.lasso, {"penalty": 0.12, "missing": "ml"}, GAPS, "lasso --penalty 0.12 --missing ml"
    ),
    "lasso of ratings": Option(
        jaxggm.lasso,
        {"penalty": 0.12, "correlation": "polychoric", "survey_weights": SURVEY},
        RATINGS,
        "lasso --penalty 0.12 --correlation polychoric --survey-weights w",
    ),
    "select": Option(
        select_from_lasso,
        {"start": "lasso", "direction": "backward", "keep": [("a", "c")], "criterion": "ebic"}
        | {"gamma": 0.2, "within": SOME},
    ),
    "select of ranks": Option(
        jaxggm.select,
        {"correlation": "spearman", "weights": FREQUENCIES},
        flags="select --correlation spearman --weights w",
    ),
    "select with gaps": Option(
        jaxggm.select,
        {"missing": "ml", "survey_weights": SURVEY},
        GAPS,
        "select --missing ml --survey-weights w",
    ),
    "search, then fit": Option(lasso_then_fit, {"ridge": 0.2}),
    "grid": Option(on_grid, {}),
    "ties": Option(tied, {"terms": TERMS}),
    "ties with gaps": Option(
        tied, {"terms": TERMS, "covariates": np.ones((5, 1)), "missing": "ml"}, GAPS
    ),
}


@cache
def made(name):
    return OPTIONS[name].make(OPTIONS[name].data, **OPTIONS[name].arguments)


def slowly(option, counts=1, cases=False, make=None, **changes):
    """The option's fit of rows that are repeated `counts` times, with no frequencies left."""
    arguments = option.arguments | changes
    frequencies = arguments.pop("weights", 1)
    chosen = np.repeat(np.arange(N), np.asarray(counts * (1 if cases else frequencies), int))
    if "survey_weights" in arguments:
        arguments["survey_weights"] = arguments["survey_weights"][chosen]
    with warnings.catch_warnings(action="ignore"):
        return (make or option.make)(option.data.iloc[chosen].reset_index(drop=True), **arguments)


def on_graph(option, graph, counts=1):
    """The same, on a graph that is given."""

    def make(data, **arguments):
        kept = ("survey_weights", "missing", "ridge", "correlation")
        return jaxggm.fit(data, graph, **{k: arguments[k] for k in kept if k in arguments})

    whole = option.make is tied and graph.number_of_edges() == len(RING)
    return slowly(option, counts, make=None if whole else make)


def network(fit, edges=None):
    pairs = np.triu_indices(5, 1) if edges is None else tuple(edges.T)
    return fit.partial_correlations.toarray()[pairs]


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-5, atol=2e-6)


def searched(fit):
    return fitted_of(fit).recipe.search is not None
