"""From checked rows and their ties to the maximum of the likelihood, and a verdict on it."""

from typing import Any

import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.workers import chosen_devices
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError, NoMLEError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.algebra import MAX_DENSE_VARIABLES, small_steps
from jaxggm.gaussian.missing.checks import observed_moments, standardised
from jaxggm.gaussian.missing.expectation import LOG_2PI, Rows, Sample
from jaxggm.gaussian.missing.gaps import Gaps
from jaxggm.gaussian.missing.unrestricted import SaturatedByEM
from jaxggm.gaussian.plans import MAX_CACHED_PARAMETERS, plan_for
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.saturated import Saturated
from jaxggm.gaussian.sufficient import Sufficient, summarise
from jaxggm.gaussian.tied.likelihood import Likelihood, Point
from jaxggm.gaussian.tied.newton import Climb
from jaxggm.gaussian.tied.start import definite_start
from jaxggm.gaussian.tied.ties import Coefficients, Ties
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import mean_log_likelihood
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress
from jaxggm.schedule.capacity import for_few_passes

# `K_ii` times the variance of the data: at which `K` is infinite, and suspect if it still grows.
_INFINITE, _HUGE = 1e17, 1e11


def plan_of(graph: Graph, given: Any = None) -> tuple[Plan, bool]:
    """The plan on which a tied fit runs, and whether it suits the fit's later uses too.

    `given` is the caller's form of the graph, which may be a plan or a fit that has one.
    """
    plan = given if isinstance(given, Plan) else getattr(given, "plan", None)
    if plan is not None or graph.p + graph.m <= MAX_CACHED_PARAMETERS:
        return plan_for(graph, "newton" if plan is None else plan.method, plan), True
    # A few passes repay neither many size classes nor a split over the cores.
    with for_few_passes():
        return plan_for(graph, "newton", devices=chosen_devices()[:1]), False


class Problem:
    """Rows with any weights, centred by least squares, and their likelihood under `ties`."""

    def __init__(self, ties: Ties, x: np.ndarray, weights: np.ndarray | None, plan: Plan) -> None:
        if weights is not None:
            x, weights = x[weights > 0], weights[weights > 0]
        (centre, spread), basis = observed_moments(x, weights), None
        self.ties, self.means = ties, centre
        seen, graph = ~np.isnan(centre), ties.terms.graph
        if ties.covariates is None and not seen.all():
            raise InputError(
                f"every value of {listed(graph.nodes, np.flatnonzero(~seen))} is missing, so it "
                f"cannot have a mean of its own; give covariates, or leave it out"
            )
        if ties.covariates is not None:
            basis, self.triangle = np.linalg.qr(ties.covariates)
            means, centre = centre[seen], basis @ np.linalg.lstsq(basis[seen], centre[seen])[0]
            spread = np.full(graph.p, np.mean(spread[seen] + (means - centre[seen]) ** 2))
        if not np.isfinite(spread).all():
            raise InputError("the variance of the data overflows; rescale them")
        rounding = 1e-13 * (centre if basis is None else np.abs(centre).max())
        if not (varies := spread > rounding**2).any():
            raise NoMLEError(
                "no estimate exists: the mean fits every value, and leaves no variance"
            )
        self.spread = np.where(varies, spread, spread[varies].mean())
        rows = Rows(graph, x, centre, np.ones(graph.p), plan)
        self.likelihood = Likelihood(ties.terms, Sample(rows, weights), basis)
        self._diagonals = ties.terms.vectors[:, : graph.p]

    def solve(self, tol: float, near: Fitted | None = None, report: Any = float) -> Climb:
        """The maximum, from a fit of like data if there is one. No estimate is `NO_MLE`."""
        point, basis = None, None
        if near is not None and (known := near.estimate.coefficients) is not None:
            point, basis = self.likelihood.at(known.theta), known.root * np.sqrt(near.n / 2)
        if point is None or basis is None or not np.isfinite(basis).all():
            point, basis = definite_start(self.likelihood, self.spread), None

        def diverges(point: Point) -> bool:
            return self.sizes(point.theta).max() > (_HUGE if point.noise > 1e-2 else _INFINITE)

        outcome = Climb(self.likelihood, point, basis, diverges).run(tol, report)
        if outcome.distance > 0.1 and self.sizes(outcome.point.theta).max() > _HUGE:
            outcome.status = Status.NO_MLE
        elif outcome.status == Status.CONVERGED and _is_flat(outcome):
            outcome.status = Status.STALLED
        return outcome

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The diagonal of `K`, free of the data's units."""
        return theta @ self._diagonals * self.spread


def _is_flat(outcome: Climb) -> bool:
    """Whether the likelihood fails to curve down in some direction, by more than it is blurred."""
    blur = min(max(1e-6, 10 * np.sqrt(outcome.point.noise)), 1e-2)
    return bool((outcome.curvature.observed < blur).any())


@small_steps()
def fit_ties(rows: Observations, recipe: Recipe, tol: float, given: Any = None) -> Fitted:
    """Fit the ties of `recipe`, whose graph is that of `rows`."""
    assert recipe.ties is not None
    if (
        recipe.ridge
        or recipe.correlation != "pearson"
        or "pairwise" in recipe.parts(rows.incomplete)
    ):
        raise InputError(
            'tied parameters are fitted to the values themselves, with no ridge, and with "drop" '
            'or "ml" for missing ones; leave out ridge, correlation and missing="pairwise"'
        )
    plan, lasts = plan_of(rows.graph, given)
    problem = Problem(recipe.ties, rows.x, rows.weights, plan)
    with progress(None, "steps") as bar:
        outcome = problem.solve(tol, None, lambda left: bar.update(note=f"residual {left:.1e}"))
    if outcome.status != Status.CONVERGED:
        _explain(problem, outcome, tol)
    point = outcome.point
    assert point.mean is not None
    mean = problem.likelihood.sample.rows.centre + point.mean
    figures = outcome.status == Status.CONVERGED, outcome.iterations, outcome.residual, tol
    k = recipe.ties.terms.combined(point.theta)
    coefficients = _coefficients(problem, outcome, mean, rows)
    estimate = Estimate(k, point.log_det, "newton", *figures, coefficients=coefficients)
    data = _statistics(rows, problem, point, estimate, mean)
    return Fitted(data, estimate, recipe, plan if lasts else None)


def _coefficients(
    problem: Problem, outcome: Climb, mean: np.ndarray, rows: Observations
) -> Coefficients:
    likelihood, point, (basis, observed) = problem.likelihood, outcome.point, outcome.curvature
    root = basis * np.sqrt(2 / rows.n)
    if _is_flat(outcome) or np.isnan(observed).any():
        root = root * np.nan
    elif not likelihood.complete:
        root = root / np.sqrt(observed)
    if likelihood.basis is not None:
        back = np.linalg.inv(problem.triangle)
        beta, information = back @ (mean @ likelihood.basis), likelihood.mean_information(point)
        variances = np.einsum("ab,ba->a", back, np.linalg.solve(information, back.T))
    elif likelihood.complete:
        beta, variances = mean, point.variances
    elif len(mean) <= MAX_DENSE_VARIABLES:
        beta, variances = mean, np.diagonal(np.linalg.inv(likelihood.mean_information(point)))
    else:
        beta, variances = mean, np.full(len(mean), np.nan)
    products = np.empty(0)
    if len(rows.x) > 1:
        centred = np.nan_to_num(rows.x - problem.means)
        products = host_moments(rows.graph.edges, centred, rows.weights)[1]
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(variances / rows.n)
    return Coefficients(point.theta, root, beta, errors, problem.means, products)


def _statistics(
    rows: Observations, problem: Problem, point: Point, estimate: Estimate, mean: np.ndarray
) -> Sufficient:
    """The fitted covariance stands for `S`: each term has the same trace with either."""
    graph, likelihood, gaps = rows.graph, problem.likelihood, None
    if rows.incomplete:
        # The constant in the value takes off the holes' share of the 2 pi term.
        observed = (point.value - graph.p * LOG_2PI) / 2
        whole = float(mean_log_likelihood(graph.p, estimate.k, point.log_det, point.sigma))
        cells = int(np.count_nonzero(likelihood.sample.rows.absent))
        gaps = Gaps(cells, observed - whole, np.nan, mean, point.variances, point.sigma)
    dropped = len(rows.kept) - len(rows.x)
    return Sufficient(
        graph, rows.n, mean, point.sigma, _saturated(rows), None, dropped, rows.incomplete, gaps
    )


def _saturated(rows: Observations) -> Saturated:
    graph = Graph(rows.graph.nodes, rows.graph.edges[:0])
    if len(rows.x) <= graph.p or not (np.fmin.reduce(rows.x) < np.fmax.reduce(rows.x)).all():
        return Saturated(None, "singular")
    if not rows.incomplete:
        return summarise(rows._replace(graph=graph), Recipe()).saturated
    return SaturatedByEM(Sample(*standardised(rows._replace(graph=graph))))


def _explain(problem: Problem, outcome: Climb, tol: float) -> None:
    """Raise if there is no estimate, and otherwise warn that it was not reached."""
    terms, point = problem.ties.terms, outcome.point
    lengths = np.sqrt(np.diagonal(terms.gram(problem.spread)))

    def along(direction: np.ndarray) -> str:
        shares = np.abs(direction) * lengths
        return listed(terms.names, np.flatnonzero(shares >= 1e-3 * shares.max()))

    if outcome.status == Status.NO_MLE:
        sizes = problem.sizes(point.theta)
        nodes = listed(terms.graph.nodes, np.flatnonzero(sizes > 1e-3 * sizes.max()), 6)
        raise NoMLEError(
            f"no estimate exists, as far as float64 can tell: the likelihood keeps rising with the "
            f"coefficients of {along(point.theta)}, because some combination of {nodes} has no "
            f"variance about the mean. Tie those terms to others, or use more rows"
        )
    edge = "K is at the edge of the cone of positive definite matrices"
    if outcome.distance > 0.5 and problem.likelihood.complete:
        advice = (
            f"The likelihood was still rising with {along(point.theta)}: there may be no estimate"
        )
    elif _is_flat(outcome):
        flattest = outcome.curvature.basis[:, outcome.curvature.observed.argmin()]
        # Its length is 1 relative to `K`. Far less relative to the diagonal, it leads to the edge.
        inverses = problem.spread / problem.sizes(point.theta)
        if flattest @ terms.gram(inverses) @ flattest < 1e-6:
            advice = f"{edge}, and the likelihood still rises towards it; the holes hide what fails"
        else:
            advice = f"The observed values do not determine {along(flattest)}; leave out a term"
    elif outcome.status == Status.MAX_ITER:
        advice = "The steps ran out: with so few values for these terms there may be no maximum"
    else:
        enough = 10.0 ** np.ceil(np.log10(2 * outcome.residual))
        near = f"{edge}, or nearly, and rounding" if point.noise > 1e-9 else "Rounding"
        advice = f"{near} keeps it there" + (f"; try tol={enough:g}" if enough <= 1e-2 else "")
    warn(
        f"the tied fit stopped after {outcome.iterations} steps with a residual of "
        f"{outcome.residual:.2g} (tol={tol:g}). {advice}.",
        ConvergenceWarning,
    )
