"""The treatment of missing values that every statistical function shares."""

import re

import numpy as np
import pytest

from jaxggm import InputError
from jaxggm.inputs.observations import observations

GAPS = np.array([[1, np.nan], [np.nan, 2], [np.nan, np.nan], [3, np.nan]])


@pytest.mark.parametrize("missing", ["ml", "pairwise"])
def test_every_row_with_a_value_is_kept(missing):
    checked = observations(GAPS, None, missing=missing, choices=("ml", "pairwise"))
    assert checked.kept.tolist() == [True, True, False, True]
    assert (checked.incomplete, checked.missing, checked.n) == (True, missing, 3)


@pytest.mark.parametrize("ways", [(), ("ml",), ("pairwise",), ("ml", "pairwise")])
def test_errors_advise_only_what_the_caller_takes(ways):
    with pytest.raises(InputError, match="every row has a missing value") as caught:
        observations(GAPS, None, choices=("drop", *ways) if ways else ())
    assert tuple(re.findall(r'missing="(\w+)"', str(caught.value))) == ways


def test_a_choice_that_the_caller_lacks_is_refused():
    with pytest.raises(InputError, match="one of 'drop', 'ml', not 'pairwise'"):
        observations(GAPS, None, missing="pairwise", choices=("drop", "ml"))
