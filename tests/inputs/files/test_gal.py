"""Files of regions and their neighbours, and edge lists that have lost an end."""

import pytest

from jaxggm import InputError
from jaxggm.inputs.files.graph_files import read_graph

pytestmark = pytest.mark.filterwarnings("error")

NAMES = [f"r{k}" for k in range(11)]
RING = sorted(sorted([k, (k + 1) % 10]) for k in range(10))


def gal(ids, header="11", island="\n"):
    """A ring of ten regions, and an island."""
    ring = "".join(f"{ids[k]} 2\n{ids[(k - 1) % 10]} {ids[(k + 1) % 10]}\n" for k in range(10))
    return f"{header}\n{ids[10]} 0\n{island}{ring}"


@pytest.fixture
def read(tmp_path):
    def graph(text, columns=NAMES, name="graph"):
        (tmp_path / name).write_bytes(text.encode())
        return read_graph(str(tmp_path / name), None, columns)[0]

    return graph


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (gal(NAMES), [*NAMES, "other"]),
        (gal(NAMES, "0 11 map KEY", "").replace("\n", " \r\n"), NAMES),
        (gal(NAMES).replace(" ", "\t"), NAMES),
        (gal(range(11)), NAMES),
        (gal(range(1, 12)), NAMES),
        (gal(range(1, 12)), 11),
        (gal(range(1, 12)), [str(k) for k in range(1, 12)]),
        (gal(range(37001, 37012)), [str(k) for k in range(37001, 37012)]),
    ],
)
def test_a_gal_file_gives_its_graph(read, text, columns):
    graph = read(text, columns)
    assert (graph.p, graph.edges.tolist()) == (11, RING)


def test_a_neighbour_on_one_side_is_an_edge(read):
    with pytest.warns(UserWarning, match="'r1' has the neighbour 'r0', but not the other way"):
        assert read(gal(NAMES).replace("r0 2\nr9 r1", "r0 1\nr9")).edges.tolist() == RING


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gal(NAMES, "12"), "announces 12 regions, and lists 11"),
        (gal(NAMES).replace("r5 2", "r5 3"), "line 14 announces 3 neighbours of 'r5', and 2"),
        (gal(NAMES).replace("r4 r6", "r4 r66"), "'r66', which is no region"),
    ],
)
def test_a_damaged_gal_file_is_never_read_in_silence(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name="map.gal")
    with pytest.warns(UserWarning, match=f"like a GAL file.*{message}"):
        read(text, None)


def test_numbered_regions_must_be_all_the_columns(read):
    with pytest.raises(InputError, match=r"11 regions.*12 columns"):
        read(gal(range(1, 12)), ["year", *NAMES])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("source,target\n,r1\n,r2\n", "source"),
        ("to,from,weight\nr1,NA,2\nr2,NA,1\n", "from"),
        ("source,target,weight\nr1,,2\nr2,,1\n", "target"),
    ],
)
def test_an_empty_column_of_ends_is_refused(read, text, column):
    with pytest.raises(InputError, match=f"the column '{column}' is empty"):
        read(text)


def test_only_a_source_stands_alone_in_silence(read):
    assert read("source,target\nr1,\nr2,\n").p == 2
    with pytest.warns(UserWarning, match="line 3 has no 'source'"):
        assert read("source,target\nr0,r1\n,r2\n").m == 1
