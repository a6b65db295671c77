"""Graphs in every form, and the graphs that trouble other tools."""

from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.io
import scipy.sparse
from gaussian_cases import NAMES, covariance, ring, rows

RING = nx.to_numpy_array(nx.cycle_graph(5))
LIST = "a,b\nb,c\nc,d\nd,e\ne,a\n"


def labelled(values):
    return pd.DataFrame(values, NAMES, NAMES)


FORMS = {
    "commas": LIST,
    "header": f"source,target\n{LIST}",
    "tabs and CRLF": LIST.replace(",", "\t").replace("\n", "\r\n"),
    "semicolons and spaces": LIST.replace(",", " ; "),
    "title, comments, blank rows": f"My model\n\nFrom,To\n# a ring\n{LIST}\n,\n",
    "R's write.csv": '"","V1","V2"\n'
    + "".join(f'"{k}","{u}","{v}"\n' for k, (u, v) in enumerate(ring(NAMES), 1)),
    "weights": LIST.replace("\n", ",0.5\n"),
    "networkx attributes": LIST.replace(",", " ").replace("\n", " {'weight': 2}\n"),
    "twice, reversed, loops, nested": f"{LIST}b,a\na,b\nc,c\nd\n",
    "another order": "d,c\na,e\nc,b\ne,d\nb,a\n",
    "formula": "~ a*b + b:c +\nc:d + d:e + e:a\n",
    "positions": "0 1\n1 2\n2 3\n3 4\n4 0\n",
    "adjacency": labelled(RING).to_csv(),
    "ones on the diagonal": labelled(RING + np.eye(5)).to_csv(),
    "weighted adjacency": labelled(
        RING * np.where(np.eye(5, k=1) + np.eye(5, k=-1), 0.5, -0.2)
    ).to_csv(sep=";", decimal=","),
    "upper triangle": labelled(np.triu(RING)).to_csv(),
    "blank lower triangle": labelled(np.where(np.tri(5), np.nan, RING)).to_csv(),
    "rows in another order": labelled(RING).loc[list("cadbe"), list("bdeac")].to_csv(),
    "rows in capitals": labelled(RING).rename(index=str.upper).to_csv(),
    "truth values": labelled(RING > 0).to_csv(sep=" ", index_label=False),
    "no row names": labelled(RING).to_csv(index=False),
    "no names": labelled(RING.astype(int)).to_csv(index=False, header=False),
    "GraphML": "\n".join(nx.generate_graphml(nx.cycle_graph(NAMES))),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_ring(cli, form):
    Path("graph").write_bytes(FORMS[form].encode())
    assert cli.fits_the_ring("fit data.csv graph")["nodes"] == NAMES


def test_binary_and_inline_forms_give_the_ring(cli):
    scipy.io.mmwrite("g.mtx", scipy.sparse.coo_array(RING))
    Path("g16.csv").write_text(LIST, "utf-16")
    edges = pd.DataFrame(ring(NAMES), columns=["source", "target"])
    edges.to_excel("g.xlsx", index=False)
    edges.to_csv("g.csv.gz")
    for graph in ("g.mtx", "g16.csv", "g.xlsx", "g.csv.gz", "'a:b + b:c + c:d + d:e + e:a'"):
        cli.fits_the_ring(f"fit data.csv {graph}")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"My model,\n,\n{LIST}", "'My model' is skipped as a title"),
        (LIST.upper(), "'A' is taken as column 'a'"),
        ("source,target,weight\n" + LIST.replace("\n", ",0\n"), "its weight is 0"),
    ],
)
def test_a_reading_in_doubt_is_announced(cli, text, warning):
    Path("graph").write_text(text)
    cli.fits_the_ring("fit data.csv graph", warning)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (labelled(np.triu(RING) + np.eye(5, k=-2)).to_csv(), ["'a'", "triangle"]),
        (LIST.replace("c,d", "c,dd"), ["line 3", "'dd'", "nearest column name is 'd'"]),
        (f"aa,bb\n{LIST}", ["line 1", "'aa'"]),
        ("\n".join(nx.generate_graphml(nx.DiGraph(ring(NAMES)))), ["oraliz", "to_undirected"]),
        (labelled(RING.astype(int)).assign(note="x").iloc[:4].to_csv(), ["square adjacency"]),
        ("<graphml><graph", ["as GraphML"]),
        ("%%MatrixMarket matrix coordinate real general\n5 5 9\n1 2 1", ["as Matrix Market"]),
        ("source,target\n", ["names no variable"]),
        ("", ["is empty"]),
    ],
)
def test_a_bad_graph_is_refused_with_its_cause(cli, text, words):
    Path("graph").write_text(text)
    cli.refuses("fit data.csv graph", *words)


def test_unnamed_data_takes_positions_from_zero(cli):
    np.savetxt("bare.txt", cli.data)
    np.save("bare.npy", cli.data)
    Path("negative").write_text("0 1\n1 -1\n")
    for data in ("bare.txt", "bare.npy"):
        cli.fits_the_ring(f"fit {data} 0:1+1:2+2:3+3:4+4:0")
        cli.refuses(f"fit {data} 1:2+2:3+3:4+4:5+5:1", "counted from 1")
        cli.refuses(f"fit {data} negative", "negative position")
        cli.refuses(f"fit {data} ring.txt", "no names")
    cli.refuses("fit data.csv 1:2+2:3", "not from 1")


@pytest.mark.parametrize("formula", ["a+b+c", "a", "a:b:c", "a:b+c:d", "a:b+e"])
def test_separate_cliques_have_the_closed_form(cli, formula):
    blocks = [covariance(cli.data[term.split(":")]) for term in formula.split("+")]
    expected = sum(-30 * np.linalg.slogdet(2 * np.pi * np.e * block)[1] for block in blocks)
    assert cli.json(f"fit data.csv {formula}")["log_likelihood"] == pytest.approx(expected)


def test_a_star_with_100000_leaves(cli):
    x = np.random.default_rng(0).standard_normal((12, 100_001))
    np.save("star.npy", x)
    Path("star.txt").write_text("".join(f"0 {leaf}\n" for leaf in range(1, 100_001)))
    x -= x.mean(axis=0)
    variances = (x**2).mean(axis=0)
    variances[1:] -= (x[:, 0] @ x[:, 1:] / 12) ** 2 / variances[0]
    result = cli.json("fit star.npy star.txt")
    assert result["log_likelihood"] == pytest.approx(
        -6 * np.log(2 * np.pi * np.e * variances).sum()
    )


def test_a_graph_with_a_billion_cliques(cli):
    x = rows(200, 60)
    np.save("x.npy", x)
    np.savetxt("g.txt", [(i, j) for i, j in combinations(range(60), 2) if j != i + 30], "%d")
    result = cli.json("fit x.npy g.txt")
    assert (result["converged"], result["df"]) == (True, 30)


def test_a_tree_too_wide_for_memory_is_refused(cli, monkeypatch):
    tiny = psutil.virtual_memory()._replace(total=1 << 20)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: tiny)
    nx.write_edgelist(nx.random_regular_graph(10, 3000, seed=0), "wide.txt", data=False)
    np.save("x.npy", np.random.default_rng(0).standard_normal((20, 3000)))
    cli.refuses("inspect wide.txt", "width", "bytes")
    cli.refuses("fit x.npy wide.txt", "width", "bytes")
    Path("line.txt").write_text(" ".join(f"v{k}" for k in range(3000)))
    cli.refuses("inspect line.txt", "a clique of 3,000 variables", "bytes")
