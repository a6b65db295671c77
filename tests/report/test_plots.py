"""What the pictures show, read back from Matplotlib's artists."""

import io
import itertools

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Text
from scipy.spatial.distance import cdist, pdist

import jaxggm
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.report import plots
from jaxggm.report.canvas import GREY, NEGATIVE, POSITIVE
from jaxggm.report.positions import layout, network_layout, off_the_edges

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_edges_show_sign_and_size():
    values = {(0, 1): 0.6, (1, 2): -0.3, (2, 3): 0.1}
    ax = plots.draw_network(list("abcd"), np.array(list(values)), np.array(list(values.values())))
    lines, vertices = ax.collections
    xy = vertices.get_offsets()
    drawn = {
        tuple(np.linalg.norm(segment[:, None] - xy, axis=2).argmin(axis=1)): (to_hex(colour), width)
        for segment, colour, width in zip(
            lines.get_segments(), lines.get_colors(), lines.get_linewidths(), strict=True
        )
    }
    colours, widths = zip(*(drawn[edge] for edge in values), strict=True)
    assert [c.upper() for c in colours] == [POSITIVE, NEGATIVE, POSITIVE]
    assert widths[0] > widths[1] > widths[2] > 0
    assert texts(ax) == list("abcd")


def test_25_long_names_do_not_overlap():
    edges = np.array(nx.gnm_random_graph(25, 50, seed=1).edges)
    values = np.random.default_rng(0).uniform(-0.4, 0.6, 50)
    ax = plots.draw_network([f"variable_{k}" for k in range(25)], edges, values)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 25


@pytest.mark.parametrize("names", [["$x_1$"], ["$\\bad{$", "=A1"]])
def test_names_stay_text_in_a_graph_with_no_edges(names):
    _, given = pyplot.subplots()
    assert plots.draw_network(names, np.empty((0, 2)), np.empty(0), ax=given) is given
    given.figure.savefig(io.BytesIO(), format="svg")
    assert texts(given) == names
    assert not any(text.get_parse_math() for text in given.texts)


@pytest.mark.parametrize("shape", [(40, 50), (60, 60)])
def test_a_large_lattice_is_unfolded(shape):
    edges = np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(*shape)).edges)
    ax = plots.draw_network(range(np.prod(shape)), edges, np.full(len(edges), 0.2))
    xy, grid = ax.collections[1].get_offsets(), np.argwhere(np.ones(shape))
    assert np.corrcoef(pdist(xy[::7]), pdist(grid[::7]))[0, 1] > 0.98
    assert not texts(ax)


def test_components_and_twin_vertices_lie_apart():
    graph = nx.disjoint_union_all([nx.star_graph(9), nx.complete_graph(4), nx.empty_graph(3)])
    edges = np.array(graph.edges)
    assert pdist(layout(len(graph), edges, np.ones(len(edges)))).min() > 0.3


def test_a_vertex_is_moved_off_an_edge_that_only_passes_it():
    xy = np.array([[0, 0], [4, 0], [2, 0.0]])
    a, b, c = off_the_edges(xy, np.array([[0, 1]]))
    assert abs(np.linalg.det([b - a, c - a])) / np.linalg.norm(b - a) > 0.24
    assert np.abs([a, b, c] - xy).max() < 0.45


def test_a_small_junction_tree_lists_its_cliques():
    labels = texts(plots.draw_junction_tree(as_graph("a:b:c + c:d + d:e")))
    nodes = zip(labels[::2], labels[1::2], strict=True)
    cliques = {"".join(sorted(new + shared)).strip(", ") for new, shared in nodes}
    assert cliques == {"abc", "cd", "de"}


def test_a_large_junction_tree_shows_the_size_of_each_node():
    ax = plots.draw_junction_tree(as_graph(nx.cycle_graph(100)))
    assert ax.collections[1].get_array().tolist() == [3] * 98


def test_intervals_are_sorted_and_coloured_by_their_side_of_zero():
    rows = [("a", "b", 0.5, 0.4, 0.6), ("a", "$c$", -0.3, -0.4, -0.2), ("b", "d", 0.1, -0.1, 0.2)]
    table = pd.DataFrame(rows, columns=["source", "target", "estimate", "lower", "upper"])
    ax = plots.draw_intervals(table)
    assert [label.get_text()[4:] for label in ax.get_yticklabels()] == ["$c$", "d", "b"]
    drawn = {to_hex(c.get_color()[0]).upper(): c.get_segments()[0] for c in ax.collections[:3]}
    assert drawn[NEGATIVE].tolist() == [[-0.4, 0], [-0.2, 0]]
    assert drawn[GREY].tolist() == [[-0.1, 1], [0.2, 1]]
    assert drawn[POSITIVE].tolist() == [[0.4, 2], [0.6, 2]]
    assert not plots.draw_intervals(pd.concat([table] * 201)).get_yticklabels()
    assert not plots.draw_intervals(table[:0]).get_yticklabels()


def clusters(count, size, isolated=0):
    """Groups that only the weights show: there are as many edges between them as within."""
    chance = 8 / size
    graph = nx.planted_partition_graph(count, size, chance, chance / (count - 1), seed=0)
    edges = np.array(graph.edges)
    within = edges[:, 0] // size == edges[:, 1] // size
    nodes = [f"v{k}" for k in range(count * size + isolated)]
    return nodes, edges, np.where(within, 0.2, -0.03)


def test_strong_edges_gather_their_clusters_and_isolated_vertices_take_little_room():
    xy = network_layout(*clusters(6, 20, isolated=300))
    joined, group = xy[:120], np.arange(120) // 20
    centres = joined.reshape(6, 20, 2).mean(axis=1)
    assert (cdist(joined, centres).argmin(axis=1) == group).mean() > 0.95
    assert pdist(joined).min() > 0.69
    assert np.ptp(xy[120:], axis=0).prod() < 0.12 * np.ptp(xy, axis=0).prod()
    assert pdist(xy).min() > 0.1


def test_a_large_network_has_all_its_short_names_or_some_of_its_long_ones():
    nodes, edges, values = clusters(6, 20)
    assert texts(plots.draw_network(nodes, edges, values)) == nodes
    long = [f"the company {node}" for node in nodes]
    ax = plots.draw_network(long, edges, values, labels={long[7]: "mine"})
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert 15 < len(boxes) < 60 and "mine" in texts(ax)
    assert max(box.count_overlaps(boxes) for box in boxes) == 1


@pytest.mark.parametrize("xy", [np.zeros((3, 2)), np.c_[np.zeros(3), np.arange(3) * 1e-9]])
def test_coordinates_with_no_extent_can_be_drawn(xy):
    ax = plots.draw_network("abc", np.array([[0, 1]]), np.array([0.5]), layout=xy)
    ax.figure.savefig(io.BytesIO(), format="png")
    assert texts(ax) == list("abc")
    assert ax.collections[1].get_sizes().min() > 20


def test_three_hundred_edges_are_named_in_order_and_no_names_touch():
    estimate = np.random.default_rng(0).permutation(np.linspace(-0.3, 0.5, 300))
    limits = {"estimate": estimate, "lower": estimate - 0.1, "upper": estimate + 0.1}
    table = pd.DataFrame({"source": "item", "target": range(300), "mean": estimate + 0.01} | limits)
    figure = plots.draw_intervals(table).figure
    figure.draw_without_rendering()
    labels = [label for ax in figure.axes for label in ax.get_yticklabels()[::-1]]
    assert [int(label.get_text()[7:]) for label in labels] == np.argsort(-estimate).tolist()
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    dots = np.concatenate([ax.collections[-2].get_offsets()[::-1, 0] for ax in figure.axes])
    np.testing.assert_array_equal(dots, np.sort(estimate)[::-1])


def test_centralities_are_drawn_in_order_of_strength_with_their_intervals():
    fit = jaxggm.fit(frame(), ring(NAMES))
    table, boot = fit.centrality().sort_values("strength"), jaxggm.bootstrap(frame(), fit, 20)
    for axes in fit.plot(kind="centrality"), boot.plot(kind="centrality", level=0.8):
        assert [label.get_text() for label in axes[0].get_yticklabels()] == list(table.index)
        found = [ax.collections[-1].get_offsets()[:, 0] for ax in axes]
        np.testing.assert_allclose(np.transpose(found), table, atol=1e-6)
    wanted = boot.centrality(0.8).query("measure == 'strength'").set_index("node").loc[table.index]
    drawn = np.array(axes[0].collections[0].get_segments())[..., 0]
    np.testing.assert_array_equal(drawn, wanted[["lower", "upper"]])
    assert len(fit.plot(axes[0].figure.add_subplot(), kind="centrality")) == 1
    means = boot.plot().collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(np.sort(means), np.sort(boot.partial_correlations.mean(axis=0)))
