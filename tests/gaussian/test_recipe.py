"""Every option of a fit against every use of it.

A cell equals the slow, obvious computation on expanded rows, unless `EXPECTED` names the warning or
the refusal that it gets. The last tests fail if a public option or use is in none of the tables.
"""

import inspect
import pickle
import re
import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import recipe_cases as cases
from gaussian_cases import frame
from recipe_cases import (
    COUNTS,
    FREQUENCIES,
    GROUP,
    OPTIONS,
    PLAIN,
    SURVEY,
    N,
    Option,
    assert_same,
    made,
    network,
    on_graph,
    searched,
    slowly,
)
from scipy import stats

import jaxggm
from jaxggm.gaussian import uses
from jaxggm.gaussian.resampling import schemes
from jaxggm.gaussian.result import fitted_of

TIES = ["ties", "ties with gaps"]
SEARCHES = [name for name in OPTIONS if re.search("lasso|select|search", name)]
LASSOS = ["lasso", "lasso of a matrix", "lasso with gaps", "lasso of ratings"]
ORDINAL = ["spearman", "polychoric", "lasso of ratings", "select of ranks"]
SURVEYS = ["survey", "lasso of ratings", "select with gaps"]
WITH_GAPS = ["ml", "pairwise", "lasso with gaps", "select with gaps"]
RIDGES, NO_MEAN = ["ridge", "search, then fit"], ["matrix", "lasso of a matrix"]
NOT_SURVEYS = [name for name in OPTIONS if name not in SURVEYS]
WEIGHTED = ["weights", "polychoric", "refitted lasso", "select of ranks", *SURVEYS]


def warns(words, options):
    return [("warns", words, options)]


def refuses(words, options):
    return [("refuses", words, options)]


_TESTS = (
    warns("normal theory does not hold under correlation", ORDINAL)
    + warns("penalised fit has no", LASSOS)
    + warns("with its ridge", RIDGES)
    + warns("count incomplete rows in full", ["pairwise"])
)
_PREDICTION = refuses("correlation=", ORDINAL) + warns("mean=", NO_MEAN)
EXPECTED = {
    "bootstrap of the graph": warns("optimistic", SEARCHES),
    "jackknife": refuses("change smoothly", SEARCHES),
    "parametric": refuses("correlation=", ORDINAL),
    "replicates": refuses("give those as survey_weights", NOT_SURVEYS)
    + refuses("change smoothly", SEARCHES),
    "bootstrap of other rows": warns("do not give this fit", OPTIONS),
    "bootstrap of a pickle": refuses("pickle leaves them out", WEIGHTED),
    "compare_groups": refuses("tied parameters", TIES),
    "posterior": refuses("tied parameters", TIES)
    + refuses("survey_weights", SURVEYS)
    + refuses("correlation=", ORDINAL)
    + warns("dropped|only the complete rows", WITH_GAPS)
    + warns("optimistic", SEARCHES)
    + warns("leaves out the lasso's penalty", LASSOS)
    + warns("leaves out the fit's ridge", RIDGES),
    "score": _PREDICTION,
    "impute": _PREDICTION,
    "calibrate": _PREDICTION,
    "sample": warns("not ratings", ORDINAL),
    "edge_table": _TESTS,
    "test_edges": refuses("tied parameters", TIES) + _TESTS,
    "compare": refuses("not nested", TIES) + _TESTS,
    "fit": warns("which this fit leaves out", [*WEIGHTED, "spearman"]),
    "estimator": warns("which this fit leaves out", [*WEIGHTED, "spearman"]),
}


def use_bootstrap(option, fit):
    boot = jaxggm.bootstrap(option.data, fit, weights=COUNTS, reselect=searched(fit))
    assert_same(boot.intervals().estimate, network(slowly(option), boot.edges))
    for values, counts in zip(boot.partial_correlations, COUNTS, strict=True):
        assert_same(values, network(slowly(option, counts), boot.edges))


def use_bootstrap_of_the_graph(option, fit):
    boot = jaxggm.bootstrap(option.data, fit, weights=COUNTS[:1])
    assert_same(boot.precision[0], on_graph(option, fit.to_networkx(), COUNTS[0]).precision_vector)


def use_bootstrap_of_other_rows(option, fit):
    other = option.data.assign(a=option.data.a.to_numpy()[np.argsort(option.data.b.fillna(0))])
    names = {"weights": "frequencies", "survey_weights": "survey_weights"}
    given = {names[k]: value for k, value in option.arguments.items() if k in names}
    boot = jaxggm.bootstrap(other, fit, 1, reselect=searched(fit), **given)
    wanted = slowly(option._replace(data=other))
    assert_same(boot.intervals().estimate, network(wanted, boot.edges))


def use_bootstrap_of_a_pickle(option, fit):
    stored = pickle.loads(pickle.dumps(fit))
    boot = jaxggm.bootstrap(option.data, stored, weights=COUNTS[:1], reselect=searched(fit))
    assert_same(boot.partial_correlations[0], network(slowly(option, COUNTS[0]), boot.edges))


def use_jackknife(option, fit):
    boot = jaxggm.bootstrap(option.data, fit, kind="jackknife", reselect=searched(fit))
    row = int(FREQUENCIES.argmax())
    cases = option.arguments.get("weights", 1) - np.eye(N, dtype=int)[row]
    assert_same(boot.precision[row], slowly(option, cases, cases=True).precision_vector)


def use_parametric(option, fit):
    """The draws have no slow twin, but must centre on the estimate, ridge and all."""
    boot = jaxggm.bootstrap(option.data, fit, 8, kind="parametric", reselect=searched(fit))
    assert_same(boot.intervals().estimate, network(fit, boot.edges))
    ratios = boot.precision[:, :5] / fit.precision.diagonal()
    assert abs(np.log(ratios).mean()) < 0.12


def use_replicates(option, fit):
    replicates = SURVEY * np.where(COUNTS % 2, 1.5, 0.5)
    options = {"replicate_weights": replicates, "replicate_scale": 2.0, "reselect": searched(fit)}
    table = jaxggm.bootstrap(option.data, fit, **options).intervals()
    centre = np.arctanh(network(fit, fit.edges))
    each = [np.arctanh(network(slowly(option, survey_weights=w), fit.edges)) for w in replicates]
    reach = stats.norm.ppf(0.975) * np.sqrt(2.0 * ((each - centre) ** 2).sum(axis=0))
    assert_same(table[["lower", "upper"]].T, np.tanh([centre - reach, centre + reach]))


def use_stability(option, fit):
    stable, frequencies = jaxggm.stability(option.data, fit, 10), option.arguments.get("weights")
    cases = N if frequencies is None else frequencies.sum()
    kept = np.round((1 - np.linspace(0.05, 0.75, 10)) * cases).astype(int)
    counts = schemes.without_replacement(N, kept, 0, frequencies)(0, 10)[2]
    edges = None if searched(fit) else fit.edges
    wanted = np.corrcoef(network(fit, edges), network(slowly(option, counts, True), edges))[0, 1]
    assert_same(stable._correlations["edges"][2], wanted)


def use_compare_groups(option, fit):
    test = jaxggm.compare_groups(option.data, GROUP, fit, permutations=1, reselect=searched(fit))
    each = np.array([network(slowly(option, g == GROUP)) for g in (0, 1)])
    assert_same([network(test.fits[g]) for g in (0, 1)], each)
    wanted = np.ptp(each, axis=0).max(), np.ptp(abs(each).sum(axis=1))
    assert_same(test.network_table().statistic, wanted)
    has_law = option.arguments.keys() <= {"weights", "mean"} or option.make is cases.of_matrix
    assert np.isnan(test.p_value) != (has_law or option is OPTIONS["ml"])


def use_posterior(option, fit):
    rows = option.data.iloc[np.repeat(np.arange(N), option.arguments.get("weights", 1))].dropna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxggm.ConvergenceWarning)
        caught = []
        warnings.showwarning = lambda message, *_: caught.append(message)
        found = jaxggm.posterior(option.data, fit, 8, chains=1)
        wanted = jaxggm.posterior(rows, fit.to_networkx(), 8, chains=1)
    for message in caught:
        warnings.warn(message, stacklevel=1)
    assert_same(found.precision, wanted.precision)


def moments(option, fit):
    slow = slowly(option)
    return slow.mean, np.linalg.inv(slow.precision.toarray())


def use_score(option, fit):
    value, new = fit.score(frame(seed=1)), frame(seed=1).to_numpy()
    assert_same(value, stats.multivariate_normal(*moments(option, fit)).logpdf(new).mean())
    if option is OPTIONS["matrix and mean"]:
        assert_same(fit.mean, PLAIN.mean())


def use_impute(option, fit):
    filled, (mean, sigma) = fit.impute(frame(seed=1).assign(a=np.nan)), moments(option, fit)
    others = filled.to_numpy()[:, 1:] - mean[1:]
    assert_same(filled.a, mean[0] + others @ np.linalg.solve(sigma[1:, 1:], sigma[0, 1:]))


def use_calibrate(option, fit):
    """The folds' means are exact only for complete rows."""
    new, errors = frame(seed=1)[:1].assign(a=np.nan), np.empty(N)
    sd = fit.impute(new, True, calibrate=option.data)[1].a.item()
    weights = option.arguments.get("weights", option.arguments.get("survey_weights", np.ones(N)))
    for held in np.arange(N) // 12 % 5 == np.arange(5)[:, None]:
        slow, rows = slowly(option, ~held), option.data[held]
        with warnings.catch_warnings(action="ignore"):
            shift = 0 if slow.mean.any() else option.data[~held].mean()
            filled, spread = slow.impute((rows - shift).assign(a=np.nan), True)
        errors[held] = abs(filled.a - (rows - shift).a) / spread.a
    seen = ~np.isnan(errors)
    quantile = np.quantile(errors[seen], 0.95, weights=weights[seen], method="inverted_cdf")
    wanted = fit.precision[0, 0] ** -0.5 * quantile / stats.norm.ppf(0.975)
    np.testing.assert_allclose(sd, wanted, rtol=1e-4 if seen.all() else 0.02)


def use_sample(option, fit):
    """As many rows as a parametric resample draws, so that the two share a program."""
    assert_same(fit.sample(N), slowly(option).sample(N))


def use_edge_table(option, fit):
    errors = fit.edge_table(standard_errors=True).std_error
    with warnings.catch_warnings(action="ignore"):
        wanted = on_graph(option, fit.to_networkx()).edge_table(standard_errors=True).std_error
    assert errors.isna().all() == (not fitted_of(fit).has_errors)
    assert_same(errors.dropna(), wanted[errors.notna()])


def without_an_edge(option, fit):
    graph = fit.to_networkx()
    graph.remove_edge(*(edge := next(iter(graph.edges))))
    smaller = on_graph(option, graph)
    drop = 2 * fit.n * (fitted_of(fit).objective - fitted_of(smaller).objective)
    return edge, smaller, drop if fitted_of(fit).has_errors else np.nan


def use_test_edges(option, fit):
    edge, _, drop = without_an_edge(option, fit)
    assert_same(fit.test_edges(edges=[edge]).statistic, drop)


def use_compare(option, fit):
    _, smaller, drop = without_an_edge(option, fit)
    assert_same(fit.compare(smaller).statistic, drop)


def use_fit(option, fit):
    """A new fit has its own options, and remembers a search of the same rows."""
    again = jaxggm.fit(option.data, fit, missing="ml")
    wanted = jaxggm.fit(option.data, fit.to_networkx(), missing="ml")
    assert_same(again.precision_vector, wanted.precision_vector)
    assert ("found by" in again.summary()) == searched(fit)
    assert "found by" not in jaxggm.fit(frame(N, seed=1), fit).summary()


def use_estimator(option, fit):
    pytest.importorskip("sklearn")
    estimator = jaxggm.sklearn.GraphicalCovariance(fit, missing="ml").fit(option.data)
    wanted = jaxggm.fit(option.data, fit.to_networkx(), missing="ml")
    assert_same(estimator.precision_, wanted.precision.toarray())
    assert ("found by" in estimator.result_.summary()) == searched(fit)


USES = {
    name.removeprefix("use_").replace("_", " ") if "bootstrap" in name else name[4:]: function
    for name, function in dict(globals()).items()
    if name.startswith("use_")
}


@contextmanager
def expecting(use, name):
    """Exactly the refusal, or the warnings, that the table has for this cell."""
    cell = [(kind, words) for kind, words, options in EXPECTED.get(use, []) if name in options]
    if cell and cell[0][0] == "refuses":
        with pytest.raises(jaxggm.InputError, match=cell[0][1]):
            yield
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    texts = [str(each.message) for each in caught]
    assert not [text for text in texts if not any(re.search(words, text) for _, words in cell)]
    assert not [words for _, words in cell if not any(re.search(words, text) for text in texts)]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("use", USES)
def test_a_use_obeys_an_option_or_says_so(use, name):
    fit = made(name)
    with expecting(use, name):
        USES[use](OPTIONS[name], fit)


@cache
def screened():
    return jaxggm.select(PLAIN, within=made("lasso"))


@pytest.mark.parametrize("use", ["bootstrap", "stability", "compare_groups"])
def test_a_search_that_only_limited_another_is_held_fixed_with_a_warning(use):
    option = Option(jaxggm.select, {"within": made("lasso").to_networkx()})
    with pytest.warns(UserWarning, match=f"{use} holds fixed a within or keep"):
        USES[use](option, screened())


# These steer the solver or say what is fitted, and are no part of a recipe.
NO_OPTIONS = {"data", "covariance", "graph", "method", "tol", "max_iter", "init", "devices"}
# These only show what the fit holds, so no option can be lost in them.
READERS = {"centrality", "covariance", "ebic", "layout", "plot", "summary", "to_networkx"}


def takers_of_data():
    """The public functions that take rows, or their matrix, for a Gaussian model."""
    functions = {name: getattr(jaxggm, name) for name in jaxggm.__all__}
    return {
        name: inspect.signature(function)
        for name, function in functions.items()
        if inspect.isfunction(function)
        and function.__module__.startswith("jaxggm.gaussian")
        and not function.__module__.endswith("completion")
    }


def test_every_public_option_is_in_the_table():
    makers = {
        "fit": {cases.on_ring, cases.on_grid},
        "fit_tied": {cases.tied},
        "fit_covariance": {cases.of_matrix},
        "lasso": {jaxggm.lasso, cases.lasso_of_matrix},
        "select": {jaxggm.select, cases.select_from_lasso},
    }
    for name, signature in takers_of_data().items():
        if signature.return_annotation in (jaxggm.Fit, "Fit"):
            options = [each for each in OPTIONS.values() if each.make in makers[name]]
            tried = {argument for each in options for argument in each.arguments}
            assert signature.parameters.keys() - tried - {"n"} <= NO_OPTIONS, name


def test_every_public_use_is_in_the_table():
    functions = takers_of_data().items()
    public = {name for name, each in functions if each.return_annotation not in (jaxggm.Fit, "Fit")}
    public |= {name for name, each in vars(jaxggm.Fit).items() if inspect.isfunction(each)}
    assert {name for name in public if name[0] != "_"} - READERS <= USES.keys()
    assert EXPECTED.keys() <= USES.keys()


def test_every_part_of_a_recipe_is_in_the_table_and_a_new_one_is_refused():
    tried = {part for fit in (*map(made, OPTIONS), screened()) for part in fitted_of(fit).parts}
    assert {part for use in uses.USES.values() for part in (*use.obeys, *use.warns)} <= tried
    for use in uses.USES:
        with pytest.raises(jaxggm.InputError, match="for a fit with something new"):
            uses.check_use(use, {"new": "something new"})
