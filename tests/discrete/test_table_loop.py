"""The jitted loop: its cost, its batches, its devices and its interruption."""

import re

import jax
import numpy as np
import pytest
from dense_tables import counts, dense_ipf, margin_of, ring

import jaxggm
from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.plans import compile_model
from jaxggm.discrete.scaling import ipf
from jaxggm.engine.solution import Status

SHAPE = (2, 3, 2, 4, 2)
MARGINS = [tuple(sorted(margin)) for margin in ring(5)]
MANY = jax.vmap(ipf.iterate, in_axes=(None, 0, None, None, None))


def model_of(shape, margins):
    return compile_model({k: list(range(size)) for k, size in enumerate(shape)}, margins)


def targets_of(table):
    shares = np.concatenate([margin_of(table, m).ravel() for m in MARGINS]) / table.sum()
    return model_of(SHAPE, MARGINS).tour.pad_targets(shares)


def test_vmap_fits_each_table_and_a_bad_one_spoils_no_other(x64):
    model = model_of(SHAPE, MARGINS)
    tables = [counts(SHAPE, seed) ** power for seed, power in enumerate([0, 1, 3])]
    targets = np.stack([*map(targets_of, tables), targets_of(tables[0]) * np.nan])
    state = MANY(model.tour.schedule, targets, ipf.uniform(model.tour), 1e-12, 1000)
    assert state.status.tolist() == [Status.CONVERGED] * 3 + [Status.INVALID]
    for k, table in enumerate(tables):
        fitted = Distribution(model.layout, np.asarray(state.tables[k])).marginal(range(5))
        np.testing.assert_allclose(fitted * table.sum(), dense_ipf(table, MARGINS), rtol=1e-8)
        assert state.iterations[k] == jaxggm.fit_table(table, MARGINS, tol=1e-12).iterations


def test_the_loop_follows_float32():
    tour, targets = model_of(SHAPE, MARGINS).tour, targets_of(counts(SHAPE)).astype(np.float32)
    state = ipf.iterate(tour.schedule, targets, ipf.uniform(tour, np.float32), 1e-5, 100)
    assert (state.tables.dtype, int(state.status)) == (np.float32, Status.CONVERGED)


@pytest.mark.parametrize("batched", [False, True])
def test_the_loop_lowers_for_cuda(x64, batched):
    tour, targets = model_of(SHAPE, MARGINS).tour, targets_of(counts(SHAPE))
    function, targets = (MANY, np.stack([targets] * 2)) if batched else (ipf.iterate, targets)
    tables = jax.jit(lambda t: function(tour.schedule, t, ipf.uniform(tour), 1e-8, 100).tables)
    text = jax.export.export(tables, platforms=["cuda"])(targets).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "custom_call" not in text


def test_a_sweep_is_linear_in_the_tree():
    short, long = (model_of((2,) * size, ring(size)).tour.work[-1] for size in (100, 1000))
    assert long < 10.5 * short


def test_no_step_copies_a_buffer(x64):
    tour, targets = model_of(SHAPE, MARGINS).tour, targets_of(counts(SHAPE))
    arguments = (tour.schedule, targets, ipf.uniform(tour), np.float64(1e-8), np.int32(9))
    text = ipf.iterate.lower(*arguments).compile().as_text()
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:.+\n)+?)\}", text, re.MULTILINE))
    bodies = re.findall(r"body=%([\w.\-]+)", text)
    copying = [body for body in bodies if re.search(r"\[\d{4,}[\d,]*\]\S* copy\(", blocks[body])]
    sweeps = re.findall(r"body=%([\w.\-]+)", text[text.index("ENTRY") :])
    assert len(bodies) > 5
    assert set(copying) <= set(sweeps)


def test_small_models_share_one_program():
    jaxggm.fit_table(counts(SHAPE), MARGINS)
    compiled = ipf.iterate._cache_size()
    jaxggm.fit_table(counts((3, 3, 4, 2)), [(0, 1, 2), (2, 3), (3, 0)], tol=1e-6, max_iter=50)
    jaxggm.fit_margins(dict.fromkeys(ring(40), np.ones((2, 2))))
    assert ipf.iterate._cache_size() == compiled


@pytest.mark.parametrize("cells", [300, 3000])
def test_slices_change_nothing(monkeypatch, cells):
    table = counts(SHAPE) ** 3
    whole = jaxggm.fit_table(table, MARGINS)
    monkeypatch.setattr(ipf, "SLICE", cells)
    sliced = jaxggm.fit_table(table, MARGINS)
    assert (sliced.iterations, sliced.residual) == (whole.iterations, whole.residual)
    np.testing.assert_array_equal(sliced.marginal(range(5)), whole.marginal(range(5)))


def test_a_tolerance_below_rounding_stalls_early():
    with pytest.warns(jaxggm.ConvergenceWarning, match="Rounding"):
        fit = jaxggm.fit_table(counts(SHAPE), MARGINS, tol=0)
    assert fit.iterations < 200


def test_the_global_precision_is_left_alone():
    assert jaxggm.fit_table(counts(SHAPE), MARGINS, tol=1e-13).converged
    assert jax.numpy.ones(1).dtype == np.float32
