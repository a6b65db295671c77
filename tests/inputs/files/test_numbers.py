"""Numbers that trouble other tools, through the command line."""

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, covariance, dense_log_likelihood, four_cycle, ring, rows

FIT = "fit data.csv ring.txt"
CYCLE = "fit s.txt 0:1+1:2+2:3+3:0 --covariance 100"


def column(result, name="partial_correlation"):
    return [edge[name] for edge in result["edges"]]


def test_units_do_not_change_partial_correlations(cli):
    expected = column(cli.fits_the_ring(FIT))
    for factor in (1e-8, 1e12):
        pd.DataFrame(factor * covariance(cli.data), NAMES, NAMES).to_csv("s.csv")
        result = cli.json("fit s.csv ring.txt --covariance 60")
        assert column(result) == pytest.approx(expected, abs=1e-7)
    for data in (cli.data * [1e-6, 1e-2, 1, 1e4, 1e9], cli.data + 1e9):
        data.to_csv("data.csv", index=False)
        assert column(cli.json(FIT)) == pytest.approx(expected, abs=1e-6)


def test_fewer_rows_than_variables(cli):
    x = rows(5, 6)
    np.save("x.npy", x)
    result = cli.json("fit x.npy 0:1+1:2+2:3+3:4+4:5+5:0")
    assert result["deviance"] is None
    expected = dense_log_likelihood(covariance(x), ring(6), 5)
    assert result["log_likelihood"] == pytest.approx(expected)


def test_no_estimate_is_exit_1_and_names_the_variables(cli):
    cli.data[:3].to_csv("few.csv", index=False)
    cli.refuses("fit few.csv a:b:c", "'a', 'b', 'c'", "--ridge", code=1)
    cli.data.assign(c=0.1).to_csv("constant.csv", index=False)
    cli.refuses("fit constant.csv ring.txt", "'c' is constant", code=1)
    cli.data.assign(b=cli.data["a"]).to_csv("twins.csv", index=False)
    cli.refuses("fit twins.csv ring.txt", "'a', 'b'", "--ridge 0.01", code=1)
    assert cli.json("fit twins.csv ring.txt --ridge 0.01")["converged"]


@pytest.mark.parametrize("a", [0.7, 0.707])
def test_the_four_cycle_near_the_edge_of_existence(cli, a):
    np.savetxt("s.txt", four_cycle(a))
    expected = np.array([-a, a, -a, -a]) / (1 - 2 * a * a)
    assert column(cli.json(CYCLE), "precision") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("a", [0.71, 0.9])
def test_the_four_cycle_beyond_it(cli, a):
    np.savetxt("s.txt", four_cycle(a))
    cli.refuses(CYCLE, "no estimate exists", code=1)
    assert cli(f"{CYCLE} --method dense").code == 1


def test_a_matrix_that_is_indefinite_off_the_pattern(cli):
    np.savetxt("s.txt", [np.roll([1, 0.9, -0.5, 0.9], k) for k in range(4)])
    result = cli.json(CYCLE)
    sigma = np.array([np.roll([1, 0.9, 0.86747943, 0.9], k) for k in range(4)])
    assert column(result, "precision") == pytest.approx([np.linalg.inv(sigma)[0, 1]] * 4, rel=1e-6)
    assert result["deviance"] is None


def test_a_covariance_taken_for_rows_gets_a_warning(cli):
    cli.data.cov().to_csv("s.csv")
    assert "jaxggm fit --covariance N" in cli("fit s.csv ring.txt").err


def test_an_asymmetric_covariance_is_refused(cli):
    s = cli.data.cov()
    s.loc["b", "c"] += 0.01
    s.to_csv("s.csv")
    cli.refuses("fit s.csv ring.txt --covariance 60", "not symmetric", "'b', 'c'")


def test_integer_boolean_and_float32_columns(cli):
    data = cli.data.assign(a=(10 * cli.data["a"]).astype(int), b=cli.data["b"] > 3)
    data.to_csv("data.csv", index=False)
    cli.fits_the_ring(FIT, data=data)
    np.save("x.npy", single := cli.data.to_numpy(np.float32))
    cli.fits_the_ring("fit x.npy 0:1+1:2+2:3+3:4+4:0", data=single)
