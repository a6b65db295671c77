"""One triangle of a covariance matrix, and tables of correlations as journals print them."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from jaxggm import InputError
from jaxggm.inputs.covariances import read_covariance
from jaxggm.inputs.files import loading
from jaxggm.inputs.files.source import Dialect

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["Age", "Job satisfaction", "Stress", "Sleep"]
R = np.array([[1, 0.21, -0.1, 0.05], [0.21, 1, -0.45, 0.3], [-0.1, -0.45, 1, 0], [0.05, 0.3, 0, 1]])
S = R * np.outer([1, 2, 3, 4], [1, 2, 3, 4])
LOWER = np.where(np.tri(4), S, np.nan)


@pytest.mark.parametrize("graph", [None, [(0, 1), (1, 2), (2, 3), (3, 0)]])
@pytest.mark.parametrize(
    "matrix",
    [
        LOWER,
        LOWER.T,
        np.tril(S),
        np.triu(S),
        pd.DataFrame(LOWER),
        pd.DataFrame(LOWER)[::-1],
        [row[: k + 1] for k, row in enumerate(S.tolist())],
        [row[k:] for k, row in enumerate(S.tolist())],
    ],
)
def test_one_triangle_is_enough(matrix, graph):
    np.testing.assert_array_equal(read_covariance(matrix, graph, 10).whole, S)


def test_one_sparse_triangle_is_enough():
    found = read_covariance(sp.triu(sp.csr_array(S)), [(0, 1), (1, 2), (3,)], 10)
    assert found.s.tolist() == [1, 4, 9, 16, S[0, 1], S[1, 2]]


def test_one_stray_entry_is_no_triangle():
    matrix = np.eye(4)
    matrix[0, 1] = 0.5
    with pytest.raises(InputError, match="not symmetric"):
        read_covariance(matrix, [(0, 1), (1, 2), (2, 3)], 10)


APA = """Variable,M,SD,1,2,3,4
1. Age,41.2,9.8,\u2014,,,
2. Job satisfaction,3.61,0.74,.21*,\u2014,,
3. Stress,2.90,1.02,\u2212.10,\u2013.45***,\u2014,
4. Sleep,6.8,1.1,.05,.30**,.00,\u2014
"""
PRINTED = {
    "APA": APA,
    "title and note": f"Table 1\nDescriptive statistics\n\n{APA}Note. N = 200. *p < .05.\n",
    "blank diagonal": APA.replace("\u2014", ""),
    "no last column": APA.replace(",4\n", "\n").replace(",\n", "\n"),
    "reliabilities": APA.replace("\u2014", "(.85)").replace("(.85)", "-", 1),
    "bare reliabilities": APA.replace("\u2014", ".85"),
    "number beside the name": APA.replace(". ", ",").replace("Variable", ",Variable"),
    "no numbers in rows": APA.replace("\n1. ", "\n")
    .replace("2. ", "")
    .replace("3. ", "")
    .replace("4. ", ""),
    "decimal commas": APA.replace(",", ";").replace(". ", ") ").replace(".", ","),
    "pasted": APA.replace(",", " "),
    "tabs and sections": APA.replace("3. S", "Outcomes\n3. S").replace(",", "\t"),
    "intervals below": APA.replace("\n3. S", '\n,,,"[.07, .34]",,,\n3. S'),
    "upper, statistics below": """,(1),(2),(3),(4)
(1) Age,1,0.21*,-0.10,0.05
(2) Job satisfaction,,1,-0.45***,0.30**
(3) Stress,,,1,0.00
(4) Sleep,,,,1
Mean,41.2,3.61,2.90,6.8
SD,9.8,0.74,1.02,1.1
""",
    "pasted upper": """1 2 3 4
1. Age - .21* -.10 .05
2. Job satisfaction - -.45*** .30**
3. Stress - .00
4. Sleep -
""",
    "named columns": """,Age,Job satisfaction,Stress,Sleep,\u03b1
Age,-,,,,
Job satisfaction,.21,-,,,.8
Stress,-.10,-.45,-,,.9
Sleep,.05,.30,.00,-,.7
""",
    "named, blank diagonal": pd.DataFrame(
        np.where(np.tri(4, k=-1), R, np.nan), NAMES, NAMES
    ).to_csv(),
    "no first row": """,Age,Job satisfaction,Stress
Job satisfaction,.21,,
Stress,-.10,-.45,
Sleep,.05,.30,.00
""",
    "no last row": """,Job satisfaction,Stress,Sleep
Age,.21,-.10,.05
Job satisfaction,,-.45,.30
Stress,,,.00
""",
    "no row names": ",".join(NAMES) + "\n-,,,\n.21,-,,\n-.10,-.45,-,\n.05,.30,.00,-\n",
    "Markdown": "".join(f"|{row}|\n" for row in APA.replace(",", " | ").splitlines()),
    "SPSS": ",,"
    + ",".join(NAMES)
    + "\n"
    + "".join(
        f"{name},Pearson Correlation,{','.join(f'{r:g}' + '*' * (abs(r) == 0.45) for r in row)}\n"
        ",Sig. (2-tailed),.01,.02,.03,.04\n,N,200,200,200,200\n"
        for name, row in zip(NAMES, R.tolist(), strict=True)
    ),
}


def read(tmp_path, text):
    Path(path := tmp_path / "table.csv").write_text(text, "utf-8")
    return loading.read_covariance(str(path), None, Dialect()).data


@pytest.mark.parametrize("form", PRINTED)
def test_a_printed_table_in_a_file(tmp_path, form):
    with pytest.warns(UserWarning, match="printed table of correlations, ignoring"):
        matrix = read(tmp_path, PRINTED[form])
    pd.testing.assert_frame_equal(matrix, pd.DataFrame(R, NAMES, NAMES))


@pytest.mark.parametrize("index", [0, None])
@pytest.mark.parametrize("form", ["APA", "named, blank diagonal", "upper, statistics below"])
def test_a_printed_table_in_a_frame(form, index):
    frame = pd.read_csv(io.StringIO(PRINTED[form]), index_col=index)
    with pytest.warns(UserWarning, match="printed table"):
        found = read_covariance(frame, None, 10)
    assert list(found.graph.nodes) == NAMES
    np.testing.assert_array_equal(found.whole, R)


def test_the_note_says_what_is_ignored(tmp_path):
    with pytest.warns(UserWarning, match="columns 'M', 'SD'; significance marks; the diagonal"):
        read(tmp_path, APA)


def test_printed_covariances_keep_their_variances(tmp_path):
    text = ",1,2\n1. a,4.0,\n2. b,1.5,9.0\n"
    assert read(tmp_path, text).to_numpy().tolist() == [[4, 1.5], [1.5, 9]]
    with pytest.raises(InputError, match="no variance for 'a'"):
        read(tmp_path, text.replace("4.0", "-"))


def test_a_word_among_correlations_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 'Sleep', column 'Age': 'ns' is not a correlation"):
        read(tmp_path, APA.replace(",.05,", ",ns,"))


def test_observations_are_no_printed_table(tmp_path):
    data = pd.DataFrame(R[:, :3], NAMES, list("xyz"))
    with pytest.raises(InputError, match="not a square matrix"):
        read(tmp_path, data.to_csv())
    with pytest.raises(InputError, match="not a square matrix"):
        read(tmp_path, "a,1,,\nb,.2,1,\nc,.3,.4,1\n")


def test_an_unknown_variance_makes_no_printed_table(tmp_path):
    frame = pd.DataFrame(S / 100, NAMES, NAMES)
    frame.iloc[0, 0] = np.nan
    for matrix in (frame, frame.astype(object), read(tmp_path, frame.to_csv())):
        assert read_covariance(matrix, ["Sleep"], 10).s.tolist() == [0.16]
