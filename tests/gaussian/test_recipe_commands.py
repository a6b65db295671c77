"""Each option that the command line has gives the fit and the resamples of the library."""

import pandas as pd
import pytest
from recipe_cases import OPTIONS, assert_same, made, network, searched

import jaxggm


@pytest.mark.parametrize("name", [name for name in OPTIONS if OPTIONS[name].flags])
def test_the_command_line_makes_and_resamples_the_same_fit(cli, name):
    option, fit = OPTIONS[name], made(name)
    weights = option.arguments.get("weights", option.arguments.get("survey_weights"))
    data = option.data if weights is None else option.data.assign(w=weights)
    data.to_csv("data.csv", index=False)
    command, _, flags = option.flags.partition(" ")
    warning = "pairwise fit" if name == "pairwise" else None
    edges = cli.json(f"{command} data.csv {flags}", warning)["edges"]
    assert_same(pd.DataFrame(edges).partial_correlation, network(fit, fit.edges))
    flags += "" if command == "fit" else f" --reselect --search {command}"
    found = cli.json(f"bootstrap data.csv {flags} --resamples 2")
    wanted = jaxggm.bootstrap(option.data, fit, 2, reselect=searched(fit)).intervals()
    assert_same(pd.DataFrame(found["intervals"]).iloc[:, 2:], wanted.iloc[:, 2:])
    assert ("lasso" in found.get("search", "")) == (command == "lasso")
