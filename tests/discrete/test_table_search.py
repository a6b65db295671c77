"""The search for a model of a table, against a fit of every single change."""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dense_tables import dense_ipf, design_df, log_likelihood, ring

from jaxggm import InputError, fit_table, select_table
from jaxggm.discrete.search import stepwise
from jaxggm.discrete.search.likelihoods import Likelihoods
from jaxggm.inputs.tables.cases import read_cells


def drawn(shape, margins, n=3000, seed=0, strength=0.5):
    """A table of `n` cases from a model with random interactions on the margins."""
    rng, logs = np.random.default_rng(seed), np.zeros(shape)
    for margin in margins:
        sizes = [size if axis in margin else 1 for axis, size in enumerate(shape)]
        signs = (-1.0) ** np.indices(sizes).sum(0)
        logs += strength * signs * rng.uniform(0.3, 1, sizes)
    return rng.multinomial(n, np.exp(logs).ravel() / np.exp(logs).sum()).reshape(shape)


def edges_of(fit):
    return {pair for margin in fit.margins for pair in combinations(margin, 2)}


def cliques(size, edges):
    graph = nx.empty_graph(size)
    graph.add_edges_from(edges)
    return list(nx.find_cliques(graph))


def dense_criterion(table, edges, price):
    margins = cliques(table.ndim, edges)
    parameters = table.size - 1 - design_df(table.shape, margins)
    return price * parameters - 2 * log_likelihood(table, dense_ipf(table, margins, tol=1e-9))


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
def test_reinis_ends_at_the_best_of_all_graphical_models(real_data, direction):
    data = real_data("reinis").set_axis([*"ABCDEF", "Freq"], axis=1)
    fit = select_table(data, counts="Freq", direction=direction)
    assert list(map("".join, fit.margins)) == ["AC", "ADE", "BC", "BE", "F"]
    assert fit.bic == pytest.approx(13447.015, rel=1e-7)


@pytest.mark.parametrize(("seed", "criterion"), [(0, "bic"), (1, "aic"), (2, "bic"), (3, "aic")])
def test_no_single_change_improves_the_result(seed, criterion):
    table = drawn((2, 3, 2, 2, 3), [*ring(5), (0, 1, 2)][seed % 2 :], 800, seed, 0.3)
    fit, price = select_table(table, criterion=criterion), 2 if criterion == "aic" else np.log(800)
    found = getattr(fit, criterion)
    assert found == pytest.approx(dense_criterion(table, edges_of(fit), price))
    for pair in combinations(range(5), 2):
        assert dense_criterion(table, edges_of(fit) ^ {pair}, price) > found


TRUTH = {tuple(sorted(pair)) for pair in [*ring(9), (0, 2), (3, 7), (8, 9)]}
WIDER = drawn((2, 2, 3, 2, 2, 2, 2, 3, 2, 2), [*TRUTH, (0, 1, 2)], 6000)


def test_a_graph_with_long_cycles_is_recovered():
    assert edges_of(select_table(WIDER)) == TRUTH


def test_forecasts_are_near_the_likelihood_ratio():
    table = drawn(WIDER.shape, [*TRUTH, (0, 1, 2)], 6000, strength=0.15)
    near = [{sum(pair) - v for pair in TRUTH if v in pair} for v in range(10)]
    search = stepwise.Descent(Likelihoods(read_cells(table, ..., None)[0]), near, 0.0, "both")
    base = fit_table(table, cliques(10, TRUTH)).deviance
    for pair in [(0, 1), (0, 3), (1, 8), (2, 7), (3, 7), (4, 6), (5, 9), (1, 5), (8, 9)]:
        exact = fit_table(table, cliques(10, TRUTH ^ {pair})).deviance - base
        assert search._refitted(pair) == pytest.approx(exact, abs=1e-3)
        assert search._forecast(*pair) == pytest.approx(abs(exact), rel=0.05, abs=0.05)


def test_only_the_part_that_a_change_touches_is_fitted(monkeypatch):
    fitted, part = [], Likelihoods._part
    monkeypatch.setattr(Likelihoods, "_part", lambda *a: fitted.append(a[1].nodes) or part(*a))
    select_table(drawn((2,) * 5, ring(5)[:2], strength=1), [(0, 1), (1, 2), 3, 4])
    assert fitted == []
    margins = [*ring(4), (3, 4), (4, 5)]
    select_table(drawn((2,) * 6, margins, strength=1), margins, direction="backward")
    assert fitted == [(0, 1, 2, 3)]


def test_starts_and_directions():
    table = drawn((2,) * 4, [(0, 1), (1, 2)], strength=1)
    cells = pd.DataFrame(np.argwhere(table >= 0), columns=list("abcd")).assign(n=table.ravel())

    def found(start, **options):
        return sorted(map("".join, select_table(cells, start, counts="n", **options).margins))

    assert found("a:d + b + c") == found(nx.cycle_graph("abcd")) == ["ab", "bc", "d"]
    assert found(fit_table(cells, "a + b", counts="n")) == ["ab"]
    assert found("a:d + b + c", direction="forward") == ["ab", "ad", "bc"]
    assert found("a:b:d + c", direction="backward") == ["ab", "c", "d"]


def test_constant_columns_and_unused_levels_change_nothing():
    table = drawn((2, 3, 2, 2), ring(4), 500, strength=0.3)
    padded = np.pad(table, [(0, 4), (0, 0), (0, 0), (0, 0)])[..., None]
    assert select_table(padded).bic == pytest.approx(select_table(table).bic)


def test_changes_too_wide_are_reported(monkeypatch):
    search = stepwise.Descent.run

    def narrow(self, bar):
        self.most_cells = 10
        search(self, bar)

    monkeypatch.setattr(stepwise.Descent, "run", narrow)
    with pytest.warns(UserWarning, match="promising changes were skipped.*tree of 10 cells"):
        assert len(edges_of(select_table(drawn((2,) * 6, ring(6))))) == 5


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((2, 2)), {"criterion": "ebic"}, "criterion must"),
        (np.ones((2, 2)), {"direction": "up"}, "direction must"),
        (np.ones((2, 2)) / 4, {}, "multiply them"),
        (pd.DataFrame(np.eye(40)), {"direction": "backward"}, "sparser start"),
        (pd.DataFrame(np.eye(201)), {}, "at most 200"),
        ({"a": [1, None]}, {}, r"row 1\. Drop those rows"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(InputError, match=message):
        select_table(data, **options)


def test_columns_that_are_no_variables_get_a_warning():
    with pytest.warns(UserWarning, match="own level of 'id'"):
        select_table({"id": range(30), "a": [0, 1] * 15})
    with pytest.warns(UserWarning, match="pass counts='Freq'"):
        select_table({"a": [0, 1], "Freq": [5, 7]})


@pytest.mark.parametrize("labelled", [False, True])
def test_the_structural_zeros_of_a_start_are_kept(labelled):
    possible = np.repeat(1 - np.eye(4)[:, :, None], 2, axis=2)
    table = np.random.default_rng(0).poisson(
        40 * possible * [[[1, 1]], [[1, 3]], [[3, 1]], [[1, 1]]]
    )
    data, zeros = table, possible
    if labelled:
        cells = pd.MultiIndex.from_product(
            [list("wxyz"), list("wxyz"), ["no", "yes"]], names=[0, 1, 2]
        )
        data, zeros = pd.Series(table.ravel(), cells), pd.Series(possible.ravel(), cells)
    start = fit_table(data, [(0,), (1,), (2,)], start=zeros)
    found = select_table(data, start)
    assert found.margins == [(0, 2), (1,)] and found.bic < start.bic
    expected = dense_ipf(table, found.margins, start=possible)
    np.testing.assert_allclose(found.marginal([0, 1, 2]), expected, atol=1e-4)
