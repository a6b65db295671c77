"""What a `Fit` offers besides its tests: scores, draws, displays and pickles."""

import io
import pickle
import pickletools
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from gaussian_cases import HASTIE, NAMES, covariance, frame, ring, rows
from scipy import sparse, stats

import jaxggm
from jaxggm.gaussian import estimate, sufficient
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.recipe import Lasso, Recipe
from jaxggm.gaussian.result import fitted_of
from jaxggm.gaussian.search.criteria import Criterion
from jaxggm.report import progress


@pytest.fixture(scope="module")
def fit():
    return jaxggm.fit(frame(), ring(NAMES))


def test_matrices(fit):
    assert type(fit.precision) is type(fit.partial_correlations) is sparse.csr_array
    k = fit.precision.toarray()
    np.testing.assert_allclose(fit.covariance() @ k, np.eye(5), atol=1e-12)
    expected = 2 * np.eye(5) - k / np.sqrt(np.outer(np.diag(k), np.diag(k)))
    np.testing.assert_allclose(fit.partial_correlations.toarray(), expected)


def test_score_is_the_mean_log_density(fit):
    new = frame(9, seed=1) + 0.5
    density = stats.multivariate_normal(fit.mean, fit.covariance()).logpdf(new)
    assert fit.score(new.assign(site="x")[["site", *"caebd"]]) == pytest.approx(density.mean())
    assert fit.score(new.to_numpy()) == pytest.approx(density.mean())
    assert fit.score(new[:1]) == pytest.approx(density[0])
    for short in new.drop(columns="c"), new.to_numpy()[:, :4]:
        with pytest.raises(jaxggm.InputError, match=r"'c'|4 columns"):
            fit.score(short)


def test_draws_have_the_fitted_moments(fit):
    draws = fit.sample(40_000, seed=1)
    assert list(draws) == NAMES
    assert draws.equals(fit.sample(40_000, seed=1))
    assert not draws.equals(fit.sample(40_000, seed=2))
    np.testing.assert_allclose(draws.mean(), fit.mean, atol=0.03)
    np.testing.assert_allclose(covariance(draws), fit.covariance(), atol=0.05)
    with pytest.raises(jaxggm.InputError, match="count"):
        fit.sample(-1)


def test_networkx_has_every_variable_and_the_partial_correlations():
    fit = jaxggm.fit(frame(), [("a", "c"), ("b",), ("d",), ("e",)])
    graph = fit.to_networkx()
    assert (list(graph), list(graph.edges)) == (NAMES, [("a", "c")])
    assert graph.edges["a", "c"]["partial_correlation"] == pytest.approx(frame().corr().a.c)


def test_plots(fit):
    from matplotlib.figure import Figure

    for kind in "network", "tree":
        ax = Figure().subplots()
        assert fit.plot(ax, kind=kind) is ax
        assert any("d" in text.get_text() for text in ax.texts)
    with pytest.raises(jaxggm.InputError, match="kind"):
        fit.plot(kind="pie")


def test_summary_and_html_show_the_same_figures():
    fit = jaxggm.fit(frame().rename(columns={"a": "<script>"}), ring(5))
    for figure in f"{fit.deviance:.3f} on 5 df", f"{fit.partial_correlations[0, 1]:.4f}":
        assert figure in fit.summary()
        assert figure in fit._repr_html_()
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "p=5, m=5, n=60" in repr(fit)


@pytest.mark.parametrize("small", [200, 2], ids=["product kept", "rows copied"])
def test_later_changes_to_the_input_do_not_reach_the_fit(fit, monkeypatch, small):
    monkeypatch.setattr(sufficient, "SMALL", small)
    x, weights, s = rows(), np.ones(60), covariance(rows())
    fits = jaxggm.fit(x, ring(5), weights=weights), jaxggm.fit_covariance(s, 60, ring(5))
    x[:], weights[:30], s[0, 2] = rows(seed=1), 0, 9
    assert [each.deviance for each in fits] == pytest.approx([fit.deviance] * 2)


def test_beyond_the_limit_there_is_no_deviance(monkeypatch):
    monkeypatch.setattr(sufficient, "MAX_VARIABLES", 4)
    fit = jaxggm.fit(rows(), ring(5))
    assert fit.deviance is None
    assert "too large" in fit.summary()
    with pytest.raises(jaxggm.InputError, match="off the graph"):
        fit.test_edges(add=True)


@pytest.mark.parametrize("small", [200, 2], ids=["product kept", "rows copied"])
def test_a_pickle_holds_no_rows_and_no_private_class(monkeypatch, small):
    monkeypatch.setattr(sufficient, "SMALL", small)
    fit = jaxggm.fit(frame(5000), ring(NAMES))
    stored = pickle.dumps(fit)
    assert len(stored) < 3000
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert [word for word in words if "jax" in word] == ["jaxggm"]
    assert pickle.loads(stored).summary() == fit.summary()


def test_a_pickle_of_format_1_opens():
    fit = pickle.loads(Path(__file__).with_name("fit-format-1.pickle").read_bytes())
    assert (fit.nodes, fit.n, fit.df, fit.converged) == (tuple("abcd"), 100, 2, True)
    assert fit.deviance == pytest.approx(66.140394, rel=1e-6)
    assert fit.covariance()[0, 2] == pytest.approx(1.31420614, rel=1e-6)
    fresh = jaxggm.fit_covariance(HASTIE, 100, ring(4))
    for add in False, True:
        np.testing.assert_allclose(fit.test_edges(add).statistic, fresh.test_edges(add).statistic)


def test_a_pickle_of_format_1_opens_whole():
    class Stored:
        def __setstate__(self, state):
            self.state = state

    class Plain(pickle.Unpickler):
        def find_class(self, module, name):
            return Stored if name == "Fit" else super().find_class(module, name)

    stored = Path(__file__).with_name("fit-format-1.pickle").read_bytes()
    old, fit = Plain(io.BytesIO(stored)).load().state, pickle.loads(stored)
    new = fit.__getstate__()
    assert (old.pop("version"), new["version"]) == (1, 3)
    recipe = fitted_of(fit).recipe
    assert (old.pop("pairwise"), old.pop("ridge")) == (new["incomplete"], recipe.ridge)
    np.testing.assert_equal({name: new[name] for name in old}, old)
    assert (fit.penalty, fit.path, recipe.missing, recipe.weighting) == (None, None, "drop", None)


def test_a_pickle_keeps_how_the_rows_were_used_but_not_their_weights():
    fit = jaxggm.fit(frame(), ring(NAMES), weights=np.ones(60), missing="raise")
    recipe = fitted_of(pickle.loads(pickle.dumps(fit))).recipe
    assert (recipe.missing, recipe.weighting) == ("raise", ("frequencies", None, None))


def test_a_penalised_fit_keeps_its_search_and_gives_no_p_values(fit):
    path = {"penalty": np.array([0.2, 0.1]), "edges": np.array([2, 5])}
    found = fitted_of(fit).estimate._replace(penalty=0.1, path=path)
    search = Lasso(Criterion("ebic", 0.5), None, None, False)
    refitted, penalised = (
        pickle.loads(pickle.dumps(jaxggm.Fit(Fitted(fitted_of(fit).data, found, recipe))))
        for recipe in (Recipe(search=search), Recipe(search=search, penalised=True))
    )
    assert (refitted.penalty, refitted.path.edges.tolist()) == (0.1, [2, 5])
    assert (refitted.p_value, penalised.p_value) == (fit.p_value, None)
    assert "chosen by EBIC." in refitted.summary()
    assert "penalty=0.1" in penalised.summary()
    assert "penalty=0.1" not in refitted.summary()
    for read in (
        lambda: penalised.edge_table(True),
        penalised.test_edges,
        lambda: refitted.compare(penalised),
    ):
        with pytest.warns(UserWarning, match="penalised fit has no"):
            assert np.isnan(read().p_value).all()


def test_a_pickle_from_a_newer_release_is_refused(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(estimate, "VERSION", estimate.VERSION + 1)
        stored = pickle.dumps(fit)
    with pytest.raises(jaxggm.InputError, match="upgrade jaxggm"):
        pickle.loads(stored)


def test_a_large_memory_map_is_not_copied_and_nothing_is_p_by_p(tmp_path):
    n, p = 1500, 30_000
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.int8, (n, p))
    x[:] = np.random.default_rng(0).integers(-99, 99, (n, p), np.int8)
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    edges = np.c_[np.arange(p - 1), np.arange(1, p)]
    tracemalloc.start()
    try:
        fit = jaxggm.fit(x, edges)
        text = fit.summary()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * p / 2
    assert "The 20 strongest of 29,999 edges" in text
    expected = np.linalg.inv(covariance(x[:, 4:6]))[0, 1]
    assert fit.precision[4, 5] == pytest.approx(expected, rel=1e-5)


def test_a_plain_fit_loads_no_optional_library_and_leaves_x64_off():
    program = """
import sys, numpy as np, jaxggm
x = np.random.default_rng(0).standard_normal((50, 4))
jaxggm.fit(x, [(0, 1), (1, 2), (2, 3), (0, 3)]).summary()
heavy = {"pandas", "networkx", "scipy.stats", "matplotlib", "sklearn", "tqdm"} & set(sys.modules)
print(sorted(heavy), sys.modules["jax"].config.jax_enable_x64)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("[] False\n", 0), done.stderr


@pytest.mark.parametrize(
    ("terminal", "quiet_seconds", "drawn"), [(True, 0, True), (False, 0, False), (True, 1e9, False)]
)
def test_progress_shows_only_for_slow_work_in_a_terminal(
    monkeypatch, terminal, quiet_seconds, drawn
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    with progress.progress(10, "edges") as bar:
        bar.update(3)
        bar.update(3)
    assert ("3/10" in stream.getvalue()) if drawn else (stream.getvalue() == "")
