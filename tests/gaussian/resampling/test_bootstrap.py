"""`bootstrap`, against dense fits of resamples that are made row by row."""

import pickle
import pickletools
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from gaussian_cases import NAMES, covariance, dense_fit, frame, ring, rows
from hypothesis import given
from hypothesis import strategies as st

import jaxggm
from jaxggm import memory
from jaxggm.arrays import batches, spreading, workers
from jaxggm.gaussian import reweighting
from jaxggm.gaussian.resampling import bootstrap as driver
from jaxggm.gaussian.resampling import rounds, schemes

X, RING = rows(), ring(5)
N = len(X)
EDGES = np.array(sorted(map(sorted, RING)))
I, J = (np.append(np.arange(5), ends) for ends in EDGES.T)  # noqa: E741


def reference(x):
    return dense_fit(covariance(x), RING)[I, J]


def counts(resamples, n=N):
    return np.random.default_rng(1).multinomial(n, np.full(n, 1 / n), resamples)


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7)


@pytest.fixture(scope="module")
def boot():
    return jaxggm.bootstrap(frame(), ring(NAMES), 200)


def test_weights_are_repeated_rows():
    weights = counts(7)
    boot = jaxggm.bootstrap(X, RING, weights=weights)
    expected = np.array([reference(np.repeat(X, each, axis=0)) for each in weights])
    assert boot.converged.tolist() == [True] * 7
    np.testing.assert_array_equal(boot.edges, EDGES)
    assert_same(boot.precision, expected)
    partial = -expected / np.sqrt(expected[:, I] * expected[:, J])
    assert_same(boot.partial_correlations, partial[:, 5:])


def test_weights_follow_their_rows_past_the_incomplete_ones():
    holes, weights = X.copy(), counts(3)
    holes[[4, 9], 2] = np.nan
    with pytest.warns(UserWarning, match="dropped 2 of 60 rows"):
        boot = jaxggm.bootstrap(holes, RING, weights=weights)
    weights[:, [4, 9]] = 0
    assert_same(boot.precision, [reference(np.repeat(X, each, axis=0)) for each in weights])


@pytest.mark.parametrize("cells", [1 << 22, 100])
def test_units_means_outliers_and_chunks_do_not_matter(monkeypatch, cells):
    monkeypatch.setattr(reweighting, "CHUNK_CELLS", cells)
    monkeypatch.setattr(reweighting, "WEIGHT_CELLS", 2 * cells)
    x, weights = X.round(3), counts(5)
    expected = jaxggm.bootstrap(x, RING, weights=weights).partial_correlations
    moved = np.vstack([x * [1e-6, 1, 1e3, 1e9, 1] + [0, 0, 1e9, 0, 0], [0, 1e9, 1e9, 0, 0]])
    boot = jaxggm.bootstrap(moved, RING, weights=np.pad(weights, [(0, 0), (0, 1)]))
    assert_same(boot.partial_correlations, expected)


def test_the_jackknife_leaves_out_each_row():
    x = X.copy()
    x[3, 0] = 1e8
    boot = jaxggm.bootstrap(x, RING, kind="jackknife")
    assert boot.precision.shape == (N, 10)
    assert_same(boot.precision[3], reference(np.delete(x, 3, axis=0)))
    boot = jaxggm.bootstrap(X, RING, kind="jackknife")
    assert_same(boot.precision, [reference(np.delete(X, row, axis=0)) for row in range(N)])


def test_draws_with_replacement_are_multinomial():
    drawn = schemes.with_replacement(N, 0)(0, 4000)
    assert (drawn.sum(axis=1) == N).all()
    assert len(np.unique(drawn, axis=0)) == 4000
    np.testing.assert_allclose(drawn.mean(axis=0), 1, atol=0.07)
    np.testing.assert_allclose(np.cov(drawn.T), np.eye(N) - 1 / N, atol=0.12)


def test_draws_without_replacement_favour_no_row():
    drawn = schemes.without_replacement(N, 45, 0)(0, 4000)
    assert (np.sort(drawn, axis=1) == (np.arange(N) >= 15)).all()
    np.testing.assert_allclose(drawn.mean(axis=0), 0.75, atol=0.03)


@given(st.integers(2, 70_000), st.integers(0, 40), st.integers(1, 9), st.integers(0, 2**63 - 1))
def test_any_range_of_resamples_can_be_made_alone(n, start, count, seed):
    source = schemes.with_replacement(n, seed)
    np.testing.assert_array_equal(source(start, start + count), source(0, start + count)[start:])


@pytest.mark.parametrize(("n", "most", "count"), [(60, 256, 6000), (4, 256, 6000), (12, 0, 1500)])
def test_parametric_covariances_are_wishart(monkeypatch, n, most, count):
    monkeypatch.setattr(schemes, "MAX_WISHART_VARIABLES", most)
    fit = jaxggm.fit(X[:n], RING)
    sigma = fit.covariance()
    with jax.enable_x64():
        s = schemes.simulated(fit._fitted, fit._fitted.graph, 0)(0, count)
    variance = (n - 1) / n**2 * (sigma[I, J] ** 2 + sigma[I, I] * sigma[J, J])
    assert (
        np.abs((s.mean(axis=0) - (n - 1) / n * sigma[I, J]) / np.sqrt(variance / count)).max() < 4
    )
    np.testing.assert_allclose(s.var(axis=0), variance, rtol=0.15)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric", "case-drop"])
def test_a_resample_depends_only_on_the_seed_and_its_number(monkeypatch, kind):
    many = jaxggm.bootstrap(X, RING, 300, kind=kind, seed=5).precision
    monkeypatch.setattr(rounds, "BATCH", 1)
    assert_same(jaxggm.bootstrap(X, RING, 131, kind=kind, seed=5).precision, many[:131])
    other = jaxggm.bootstrap(X, RING, 3, kind=kind, seed=6).precision
    assert np.abs(other[:, None] - many).max(axis=2).min() > 1e-3


def test_percentile_intervals(boot):
    table, fitted = boot.intervals(0.9), jaxggm.fit(frame(), ring(NAMES)).edge_table()
    assert list(table) == ["source", "target", "estimate", "lower", "upper"]
    assert table[["source", "target"]].equals(fitted[["source", "target"]])
    assert_same(table.estimate, fitted.partial_correlation)
    assert ((boot.partial_correlations < table.lower.to_numpy()).sum(axis=0) == 10).all()
    assert ((boot.partial_correlations > table.upper.to_numpy()).sum(axis=0) == 10).all()


@pytest.mark.parametrize(
    "options",
    [{"kind": kind} for kind in driver.KINDS] + [{"kind": "case-drop", "drop": 0.1}],
    ids=str,
)
def test_every_kind_gives_the_large_sample_interval(options):
    """On a lone edge the partial correlation is the correlation, whose `atanh` has variance 1/n."""
    x = rows(3000)
    table = jaxggm.bootstrap(x, [(0, 1), (2, 3)], 2000, method="dense", **options).intervals()
    centre = np.arctanh(np.corrcoef(x.T)[[0, 2], [1, 3]])
    np.testing.assert_allclose((np.arctanh(table.upper) - centre) * 3000**0.5, 1.96, rtol=0.12)
    np.testing.assert_allclose((centre - np.arctanh(table.lower)) * 3000**0.5, 1.96, rtol=0.12)


@pytest.mark.parametrize("tol", [1e-8, 1e-2])
def test_a_resample_with_no_estimate_is_flagged_and_changes_no_other(tol):
    x, weights = X.copy(), counts(9)
    x[:20, 0] = 0.1
    x[20:40, 1] = 3 * x[20:40, 2] + 1
    x[40:50, 2] = x[40:50, 0] - x[40:50, 1]
    graph = [*RING, (0, 2)]
    before = jaxggm.bootstrap(x, graph, weights=weights, method="dense", tol=tol)
    bad = np.zeros((5, N))
    bad[0, :20] = bad[1, 20:40] = bad[2, 40:50] = bad[3, 55] = 1
    weights = np.vstack([weights[:4], bad, weights[4:]])
    with pytest.warns(UserWarning, match="5 of 14 resamples have no fit"):
        boot = jaxggm.bootstrap(x, graph, weights=weights, method="dense", tol=tol)
    assert np.flatnonzero(~boot.converged).tolist() == [4, 5, 6, 7, 8]
    assert np.isnan(boot.precision[4:9]).all()
    assert np.isnan(boot.partial_correlations[4:9]).all()
    assert_same(boot.precision[boot.converged], before.precision)
    assert_same(boot.intervals().lower, before.intervals().lower)
    assert "5 of 14 resamples have no fit" in boot.summary()


def has_estimate(x):
    """Barrett, Johnson and Loewy's condition on the angles between the neighbours of a cycle."""
    angles = np.arccos(np.corrcoef(x.T)[tuple(EDGES.T)].clip(-1, 1))
    flips = (np.arange(32)[:, None] >> np.arange(5)) & 1
    odd = flips[flips.sum(axis=1) % 2 == 1]
    slack = np.where(odd, np.pi - angles, angles).sum(axis=1).min() - np.pi
    return min(slack, angles.min(), np.pi - angles.max()) > 1e-6


def test_three_rows_on_a_cycle_have_a_fit_exactly_when_an_estimate_exists():
    """Every clique is fine here, and a cycle with only singular completions has tiny residuals."""
    weights = schemes.without_replacement(N, 3, 0)(0, 120)
    with pytest.warns(UserWarning, match="no estimate exists"):
        boot = jaxggm.bootstrap(X, RING, weights=weights)
    exists = np.array([has_estimate(X[each > 0]) for each in weights])
    assert 10 < exists.sum() < 110
    np.testing.assert_array_equal(boot.converged, exists)


def test_only_the_unfinished_go_on_to_the_second_stage(monkeypatch):
    calls, call = [], spreading.Spread.__call__

    def recorded(stage, requests):
        calls.append((len(requests.s), requests.max_iter.max()))
        return call(stage, requests)

    weights = counts(8)
    expected = jaxggm.bootstrap(X, RING, weights=weights, method="dense").precision
    weights[2] = 1
    monkeypatch.setattr(spreading.Spread, "__call__", recorded)
    monkeypatch.setattr(batches, "OPENING_BUDGET", 2)
    boot = jaxggm.bootstrap(X, RING, weights=weights, method="dense")
    # The whole data are the one resample that the start already fits.
    assert calls == [(8, 2), (7, 1998)]
    assert_same(np.delete(boot.precision, 2, axis=0), np.delete(expected, 2, axis=0))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_resample_has_a_fit():
    with pytest.warns(UserWarning, match="2 of 2 resamples"):
        boot = jaxggm.bootstrap(X, RING, weights=np.zeros((2, N)))
    table = boot.intervals()
    assert table[["lower", "upper"]].isna().all(axis=None)
    assert table.estimate.notna().all()
    assert "of which 0 have a fit" in boot.summary()


def test_no_edges():
    boot = jaxggm.bootstrap(X, [], weights=counts(2), method="dense")
    assert_same(1 / boot.precision[0], np.repeat(X, counts(2)[0], axis=0).var(axis=0))
    assert boot.partial_correlations.shape == (2, 0)
    assert boot.intervals().empty
    assert "Edges           0" in boot.summary()


def test_more_resamples_need_no_more_working_memory_and_no_compilation(monkeypatch, caplog):
    """One thread makes the peak repeatable. `test_workers` bounds what more threads can hold."""
    monkeypatch.setattr(batches, "threads_per_device", lambda: 1)
    x = rows(200)

    def working_memory(resamples):
        tracemalloc.start()
        try:
            result = jaxggm.bootstrap(x, RING, resamples)
            return tracemalloc.get_traced_memory()[1] - result.precision.nbytes
        finally:
            tracemalloc.stop()

    jaxggm.bootstrap(rows(50), RING, 10)
    with jax.log_compiles():
        few, many = working_memory(4 * rounds.BATCH), working_memory(44 * rounds.BATCH)
    # To keep as little as each resample's covariance would take 80 bytes, and its weights 1600.
    assert (many - few) / (40 * rounds.BATCH) < 40
    assert "Compiling" not in caplog.text


def test_the_number_of_threads_changes_no_fit(monkeypatch):
    def with_threads(count):
        monkeypatch.setattr(batches, "threads_per_device", lambda: count)
        return jaxggm.bootstrap(X, RING, 700).precision

    assert_same(with_threads(1), with_threads(3))


def test_an_accelerator_pads_to_a_short_ladder_within_its_memory(monkeypatch):
    expected, plan = jaxggm.bootstrap(X, RING, 9).precision, jaxggm.fit(X, RING).plan
    s = covariance(X)[I, J]
    sharded, calls = spreading._sharded, []

    def recorded(function, devices):
        def fit(program, requests):
            calls.append(len(requests.s))
            return sharded(function, devices)(program, requests)

        return fit

    monkeypatch.setattr(spreading, "_sharded", recorded)
    monkeypatch.setattr(batches, "on_accelerator", lambda: True)
    assert_same(jaxggm.bootstrap(X, RING, 9).precision, expected)
    assert calls == [16]
    with workers.placed():
        assert batches.NearbySolver(plan, s, s, N).sizes == (4, 16, 64, 256, 1024)
        monkeypatch.setattr(batches, "_UNKNOWN_DEVICE_BYTES", 1 << 20)
        assert 1 < batches.NearbySolver(plan, s, s, N).sizes[-1] < 1024


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resamples": 0}, "resamples must be a whole number"),
        ({"resamples": 2**31 - 1}, "take fewer resamples"),
        ({"kind": "block"}, "kind must be one of"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"method": "fast"}, "Unknown method"),
        ({"kind": "case-drop", "drop": 1}, "drop must be a share"),
        ({"drop": 0.2}, 'only to kind="case-drop"'),
        ({"weights": np.ones(N)}, r"shape \(resamples, 60\)"),
        ({"weights": np.ones((N, 3))}, r"not shape \(60, 3\)"),
        ({"weights": np.ones((3, N)), "resamples": 4}, "holds 3 resamples"),
        ({"weights": np.ones((3, N)), "kind": "parametric"}, "leave out kind"),
        ({"weights": 1 - 2 * np.eye(3, N, 7)}, "resample 0 has -1.0 for row 7"),
        ({"weights": np.full((3, N), np.nan)}, "must be finite"),
        ({"reselect": True}, "the Fit that select or lasso returned"),
        ({"reselect": "no"}, "True or False"),
        ({"missing": "mean"}, "missing must be one of"),
        ({"ridge": -1}, "ridge must be"),
        ({"frequencies": np.full(N, 1.5), "kind": "jackknife"}, "must be whole numbers"),
        ({"frequencies": np.full(N, 1.5 / N)}, "rescale them"),
    ],
)
def test_refusals(monkeypatch, options, message):
    monkeypatch.setattr(memory, "available", lambda: 1 << 34)
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.bootstrap(X, RING, **options)


def test_whole_data_with_no_estimate_are_an_error():
    with pytest.raises(jaxggm.NoMLEError, match="'c' is constant"):
        jaxggm.bootstrap(frame().assign(c=1.0), ring(NAMES))


@pytest.mark.parametrize("level", [0, 1, 95, "0.9"])
def test_a_bad_level(boot, level):
    with pytest.raises(jaxggm.InputError, match="level must be"):
        boot.intervals(level)


def test_summary_html_and_plot_show_the_intervals():
    figure = pytest.importorskip("matplotlib.figure")
    names = ["<b>", *NAMES[1:]]
    boot = jaxggm.bootstrap(frame().set_axis(names, axis=1), ring(names), 50)
    for limit in boot.intervals()[["lower", "upper"]].to_numpy().ravel():
        assert f"{limit:.4f}" in boot.summary()
        assert f"{limit:.4f}" in boot._repr_html_()
    assert "<b>" not in boot._repr_html_()
    assert "resamples=50" in repr(boot)
    ax = boot.plot(figure.Figure().subplots(), level=0.8)
    bars = [each for each in ax.collections if hasattr(each, "get_segments")]
    lower = [line[0, 0] for lines in bars for line in lines.get_segments()]
    assert_same(sorted(lower), sorted(boot.intervals(0.8).lower))


def test_a_pickle_names_no_private_class(boot):
    stored = pickle.dumps(boot)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert [word for word in words if "jax" in word] == ["jaxggm"]
    assert pickle.loads(stored).intervals().equals(boot.intervals())


def test_a_pickle_of_format_1_opens():
    """It holds the jackknife of the first 12 rows of `frame()` on the ring."""
    boot = pickle.loads(Path(__file__).with_name("bootstrap-format-1.pickle").read_bytes())
    assert (boot.nodes, boot.converged.tolist()) == (tuple(NAMES), [True] * 12)
    assert_same(boot.precision[0], reference(X[1:12]))
    fresh = jaxggm.bootstrap(frame()[:12], ring(NAMES), kind="jackknife")
    assert_same(boot.intervals().upper, fresh.intervals().upper)


def test_a_pickle_from_a_newer_release_is_refused(boot, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jaxggm.Bootstrap, "_VERSION", jaxggm.Bootstrap._VERSION + 1)
        stored = pickle.dumps(boot)
    with pytest.raises(jaxggm.InputError, match="upgrade jaxggm"):
        pickle.loads(stored)
