"""`Fit.centrality`, `Fit.layout` and the options of `Fit.plot`."""

import io
from pathlib import Path

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.legend import Legend

import jaxggm
from jaxggm.gaussian import network

matplotlib.use("agg")

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    graph = nx.read_edgelist(EXAMPLES / "wine-graph.txt")
    return jaxggm.fit(pd.read_csv(EXAMPLES / "wine.csv"), graph)


def fills(ax):
    return [to_hex(colour) for colour in ax.collections[1].get_facecolors()]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_centrality_follows_its_definitions(fit):
    table, w = fit.centrality(), fit.partial_correlations.toarray() - np.eye(13)
    assert list(table.index) == list(fit.nodes)
    assert list(table) == list(network.MEASURES)
    lengths = nx.from_numpy_array(np.divide(1, np.abs(w), out=np.zeros_like(w), where=w != 0))
    between = nx.betweenness_centrality(lengths, weight="weight", normalized=False)
    expected = [
        np.abs(w).sum(axis=1),
        w.sum(axis=1),
        1 / nx.floyd_warshall_numpy(lengths).sum(axis=1),
        [2 * between[v] for v in range(13)],
        1 - 1 / (fit.precision.diagonal() * fit.covariance().diagonal()),
    ]
    np.testing.assert_allclose(table.to_numpy().T, expected, atol=1e-7)


def test_centrality_of_the_bfi_lasso_is_that_of_qgraph(real_data):
    found = jaxggm.lasso(real_data("bfi").dropna(), 0.03658915)
    table = found.centrality()
    assert table.loc["A1"].iloc[:2].tolist() == pytest.approx([0.628, -0.130], abs=1e-3)
    assert table.loc["A1"].iloc[2:4].tolist() == pytest.approx([0.00220, 12], abs=1e-5)
    explained = 1 - 1 / (found.precision.diagonal() * found.covariance().diagonal())
    np.testing.assert_allclose(table["predictability"], explained, atol=1e-7)


def test_paths_that_would_take_too_long_are_left_out_with_a_warning(fit, monkeypatch):
    whole = fit.centrality()
    monkeypatch.setattr(network, "MOST_PATH_WORK", 100)
    with pytest.warns(UserWarning, match="closeness and betweenness are NaN"):
        table = fit.centrality()
    pd.testing.assert_frame_equal(table.dropna(axis=1), whole.drop(columns=list(whole)[2:4]))


def test_the_layout_is_that_of_the_plot_whatever_is_hidden(fit):
    table = fit.layout()
    assert list(table) == ["x", "y"]
    np.testing.assert_array_equal(fit.plot(minimum=0.3).collections[1].get_offsets(), table)


def test_every_form_of_a_layout_is_matched_to_the_variables(fit):
    xy = 1e4 * np.random.default_rng(0).random((14, 2))
    table = pd.DataFrame(xy, [*fit.nodes, "spare"], ["x", "y"])
    forms = [
        table.iloc[::-1, ::-1],
        table.rename_axis("node").reset_index()[::-1],
        table[:13].reset_index(drop=True),
        dict(zip(table.index[::-1], xy[::-1], strict=True)),
        xy[:13].tolist(),
    ]
    for form in forms:
        np.testing.assert_array_equal(fit.plot(layout=form).collections[1].get_offsets(), xy[:13])


def test_every_form_of_groups_gives_the_same_colours(fit):
    nodes, each = list(fit.nodes), ["$a$"] * 5 + ["_b"] * 7 + [None]
    ax = fit.plot(groups=each)
    assert len(set(fills(ax)[:5])) == len(set(fills(ax)[5:12])) == 1
    assert len(set(fills(ax))) == 3
    legend = ax.findobj(Legend)[0]
    assert [text.get_text() for text in legend.get_texts()] == ["$a$", "_b"]
    assert [to_hex(key.get_color()) for key in legend.legend_handles] == fills(ax)[4:6]
    forms = [
        {"a": nodes[:5], "b": set(nodes[5:12])},
        [nodes[:5], nodes[5:12]],
        dict(zip(nodes[:12], each, strict=False)),
        pd.Series(each, nodes)[::-1],
        pd.Categorical(each),
        np.array([1] * 5 + [2] * 7 + [np.nan]),
    ]
    for form in forms:
        assert fills(fit.plot(groups=form)) == fills(ax)


def test_labels_are_written_replaced_or_left_out(fit):
    assert texts(fit.plot(labels=False)) == []
    assert texts(fit.plot(labels=range(13))) == list(map(str, range(13)))
    renamed = texts(fit.plot(labels={"alcohol": "Ethanol", "malic_acid": None}))
    assert renamed == ["Ethanol", *fit.nodes[2:]]


def test_minimum_hides_edges_and_maximum_fixes_their_widths(fit):
    sizes = np.sort(fit.edge_table()["partial_correlation"].abs())
    every = np.array(fit.plot(maximum=1).collections[0].get_linewidths())
    strong = fit.plot(minimum=0.3, maximum=1, layout=fit.layout() ** 2).collections[0]
    np.testing.assert_array_equal(strong.get_linewidths(), every[sizes >= 0.3])
    assert np.corrcoef(every, sizes)[0, 1] > 1 - 1e-9
    capped = np.array(fit.plot(maximum=0.3).collections[0].get_linewidths())
    assert len(set(capped[sizes >= 0.3])) == 1
    assert capped.max() > every.max()


def test_nothing_is_cut_off_a_saved_figure(fit):
    figure = fit.plot(groups=["a group with a long name"] * 13, minimum=0.1).figure
    figure.savefig(io.BytesIO(), format="png")
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert (drawn.min >= 0).all() and (drawn.max <= page.max).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["a", "b"]}, "2 entries for 13 variables"),
        ({"groups": "cultivar"}, "a group for each variable"),
        ({"groups": {"a": ["ash", "ashes"]}}, "'ashes'"),
        ({"groups": {"a": ["ash"], "b": ["ash"]}}, "both 'a' and 'b'"),
        ({"layout": "spring"}, "Fit.layout"),
        ({"layout": {"ash": (0, 0)}}, "no position for 'alcohol'"),
        ({"layout": np.zeros((13, 3))}, "two numbers"),
        ({"layout": np.full((13, 2), np.nan)}, "no finite position"),
        ({"labels": {"Ash": "x"}}, "'Ash'"),
        ({"minimum": -1}, "minimum"),
        ({"minimum": 0.5, "maximum": 0.2}, "must not exceed"),
        ({"kind": "tree", "labels": False}, 'kind="network"'),
    ],
)
def test_bad_options_are_refused_before_a_figure_is_made(fit, options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        fit.plot(**options)
    assert not pyplot.get_fignums()
