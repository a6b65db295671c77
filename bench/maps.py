"""Time `fit_tied` on one map beside R's `spautolm`, and count what calibrated intervals cover.

Run `python -m bench.maps` to print the tables.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench.pages import Row, markdown
from bench.trials import best, peak_bytes


def trial(path: str, again: str) -> dict:
    """A first conditional autoregression of a saved map, then warm ones, each with its plan."""
    import scipy.sparse as sp

    import jaxggm

    x = np.fromfile(path)
    side = round(len(x) ** 0.5)
    laplacian = jaxggm.Grid((side, side)).laplacian()
    terms = {"I": sp.eye_array(len(x)), "A": laplacian - sp.diags_array(laplacian.diagonal())}
    del laplacian
    fit = jaxggm.fit_tied(x, terms)
    result = {"finished": time.time(), "peak": peak_bytes(), "busy": time.process_time()}
    first, second = fit.coefficients["estimate"]
    _check(x.reshape(side, side) - fit.mean[0], first, second)
    warm = best(lambda: jaxggm.fit_tied(x, terms)) if again else None
    return result | {
        "warm": warm,
        "steps": fit.iterations,
        "values": [second / first, fit.log_likelihood],
    }


def _check(z: np.ndarray, first: float, second: float) -> None:
    """The likelihood equations, from the eigenvalues of a lattice."""
    line = 2 * np.cos(np.pi * np.arange(1, len(z) + 1) / (len(z) + 1))
    values = line[:, None] + line
    variances = 1 / (first - second * values)
    products = 2 * ((z[1:] * z[:-1]).sum() + (z[:, 1:] * z[:, :-1]).sum())
    fitted = variances.sum(), (values * variances).sum()
    np.testing.assert_allclose(fitted, [(z * z).sum(), products], rtol=1e-6)


def _saved(kind: str, side: int, folder: Path) -> str:
    """The first row of `lattice-NxN`, or of `field-N-1`."""
    from bench import workloads

    rng, path = np.random.default_rng(0), folder / f"{kind}-{side}"
    if kind == "field":
        x = workloads.matern_sample(side, 10, 1, 1, rng)
    else:
        rows = 100 if side <= 300 else 1
        x = workloads.smoothed_sample(workloads.lattice(side, side), side**2, rows, rng)
    x[0].tofile(path)
    return str(path)


def _ours(python: str, path: str, again: bool) -> dict:
    command = [python, "-m", "bench.maps", path, "yes" * again]
    environment, started = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.time()
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    return json.loads(output) | {"started": started}


def _spautolm(path: str, side: int) -> list[float]:
    if not shutil.which("Rscript"):
        return []
    script = Path(__file__).with_name("car.R")
    return list(map(float, subprocess.check_output(["Rscript", script, path, str(side)]).split()))


def timed(kind: str, side: int, pythons: list[str]) -> Row:
    """One row of the table. R is run on the map whose `lambda` is within its interval."""
    from bench.sections import figures

    with tempfile.TemporaryDirectory() as folder:
        path, small = _saved(kind, side, Path(folder)), side <= 300
        ours = [_ours(python, path, small) for python in pythons]
        peer = _spautolm(path, side) if small and kind == "lattice" else []
    if peer:
        np.testing.assert_allclose(ours[0]["values"], peer[1:], rtol=1e-6)
    first = [each["finished"] - each["started"] for each in ours]
    most = peer[0] / 2 if peer else np.inf if small else 120
    return {
        "One map": f"{kind}, {side} x {side}",
        "Steps": ours[0]["steps"],
        "First (s)": figures(first, most=most),
        "Warm (s)": figures((each["warm"] for each in ours), most=most / 5) if small else None,
        "Memory (GiB)": figures((each["peak"] / 2**30 for each in ours), most=3),
        "spautolm (s)": peer[0] if peer else None,
    }


def tied_section(bench: Any) -> list[Row]:
    """Conditional autoregressions of one map."""
    maps = ("lattice", 300), ("field", 300), ("lattice", 1000)
    return [timed(kind, side, bench.pythons) for kind, side in maps]


def coverage(name: str, count: int, in_order: bool, radius: float) -> list[Row]:
    """Fit `count` maps, the first or random ones, and fill two kinds of gaps in up to 20 others."""
    from scipy.ndimage import gaussian_filter

    import jaxggm
    from bench.sections import figures
    from bench.workloads import DATA

    with np.load(DATA / f"{name}.npz") as stored:
        maps, mask = stored["x"].astype(float), stored["mask"]
    rng = np.random.default_rng(1)
    order = np.arange(len(maps)) if in_order else rng.permutation(len(maps))
    past, new = maps[np.sort(order[:count])], maps[order[count : count + 20]]
    fit = jaxggm.fit(past, jaxggm.Grid(mask, radius, periodic=[1] * (name == "ostia")), tol=1e-6)
    noise = rng.standard_normal(new.shape)
    rows = []
    for kind, field in ("scattered", noise), ("clouds", gaussian_filter(noise, (0, 2, 2))):
        hidden, shares = mask & (field > np.quantile(field, 0.85)), []
        for calibrate in None, past:
            filled, sd = fit.impute(np.where(hidden, np.nan, new), True, calibrate=calibrate)
            shares.append(100 * float(np.mean((abs(filled - new) < 1.96 * sd)[hidden])))
        rows.append(
            {
                "Field": f"{name}-{radius:g}",
                "Fitted maps": f"the first {count}" if in_order else f"{count} at random",
                "Gaps": kind,
                "Covered (%)": shares[0],
                "With `calibrate` (%)": figures(shares[1:], least=93, most=97),
            }
        )
    return rows


def _draw(source: Path, target: Path) -> None:
    """The manual's picture of a fit as a map."""
    import xarray as xr

    import jaxggm

    with np.load(source) as stored:
        coordinates = {"latitude": stored["lat"], "longitude": stored["lon"]}
        maps = xr.DataArray(stored["x"][:60], coordinates, ("time", *coordinates))
    jaxggm.fit(maps, jaxggm.Grid(maps.shape[1:])).plot(kind="map").figure.savefig(target, dpi=110)


def calibration_section(bench: Any) -> list[Row]:
    """The coverage of 95% intervals on real maps that the fit did not see."""
    from bench.workloads import DATA

    cases = [("a1b", 60, True, 1.5), ("a1b", 30, False, 1.5), ("a1b", 50, False, 2)]
    cases += [("ostia", 42, True, 1.5), ("ostia", 34, False, 1)]
    if (DATA / "a1b.npz").exists():
        _draw(DATA / "a1b.npz", bench.images / "map.png")
    at_hand = [case for case in cases if (DATA / f"{case[0]}.npz").exists()]
    return [row for case in at_hand for row in coverage(*case)] or [{"Field": "set JAXGGM_DATA"}]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(trial(*sys.argv[1:])))
    else:
        from types import SimpleNamespace

        with tempfile.TemporaryDirectory() as scratch:
            bench = SimpleNamespace(pythons=[sys.executable], images=Path(scratch))
            print(
                *(markdown(each(bench)) for each in (tied_section, calibration_section)), sep="\n"
            )
