"""`compile_graph`, and the `Plan` that it makes."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxggm.arrays.hosts import require_alike
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.triangulation import Triangulation
from jaxggm.inputs.given_triangulation import read_triangulation
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.kernels.compiling import device_bytes, on_accelerator
from jaxggm.memory import available, require
from jaxggm.methods.compiled import Compiled, compile_choice
from jaxggm.methods.registry import check_name
from jaxggm.schedule.choice import Choice, admit, choose, choose_split, outline_of
from jaxggm.schedule.footprint import footprint

# A pickle holds the graph and the arguments, not the schedule, so that any release can read it.
_PICKLE_VERSION = 1


@jax.tree_util.register_pytree_node_class
class Plan:
    """A graph compiled to index arrays, by `compile_graph`.

    A plan is a pytree. Pass it to a jitted function as an argument, so that its arrays do not
    become constants of the program.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

    _compiled: Compiled

    @property
    def nodes(self) -> Sequence[Hashable]:
        """The labels of the variables, in column order."""
        return self._compiled.header.nodes

    @property
    def edges(self) -> Any:
        """`(m, 2)` positions, `i < j`, sorted."""
        return self._compiled.edges

    @property
    def method(self) -> str:
        """The method that `solve` begins with, never `"auto"`."""
        return self._compiled.header.method

    @property
    def p(self) -> int:
        """The number of variables."""
        return len(self.nodes)

    @property
    def m(self) -> int:
        """The number of edges."""
        return self._compiled.header.m

    def __repr__(self) -> str:
        return f"Plan(p={self.p}, m={self.m}, method={self.method!r})"

    def __getstate__(self) -> tuple[Any, ...]:
        record = self._compiled
        given: Any = record.triangulation
        if isinstance(given, np.ndarray):
            given = [self.nodes[v] for v in given]
        method = "auto" if record.header.automatic else self.method
        return _PICKLE_VERSION, self.nodes, record.graph.edges, method, given

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._compiled = compiled(restored(*state))

    def tree_flatten(self) -> tuple[Any, Any]:
        """The arrays and the static part, for JAX."""
        return self._compiled.flatten()

    @classmethod
    def tree_unflatten(cls, header: Any, children: Any) -> "Plan":
        """The inverse of `tree_flatten`."""
        return _wrapping(Compiled.unflatten(header, children))


def compiled(plan: Plan) -> Compiled:
    """The record that a plan wraps."""
    return plan._compiled  # noqa: SLF001


def for_passes(plan: Plan) -> Plan:
    """The plan with only what the level pass needs."""
    return _wrapping(compiled(plan).for_passes)


def _wrapping(record: Compiled) -> Plan:
    plan = Plan()
    plan._compiled = record  # noqa: SLF001
    return plan


def compile_graph(
    graph: Any,
    nodes: Any = None,
    *,
    method: str = "auto",
    triangulation: Any = "auto",
    devices: Any = None,
) -> Plan:
    """Analyse a graph once, for any number of fits.

    Parameters
    ----------
    graph
        A `networkx.Graph`, edges or cliques, a string such as `"a:b:c + c:d"`, an `(m, 2)` array
        of positions, an adjacency matrix, or a `Plan`.
    nodes
        The labels in column order, or a count. The default is `0..max` for integer vertices, and
        otherwise the order in which they are met.
    method
        The algorithm that `solve` runs. `"auto"` takes the one predicted to be fastest on JAX's
        default device, and hands over to another if the data or its own progress call for it.
    triangulation
        `"auto"`, `"mcs-m"`, `"min-degree"`, `"min-fill"`, `"nested-dissection"`, a chordal
        supergraph in any graph form, or a list of the vertices in elimination order.
    devices
        JAX devices, such as `jax.devices()`, to split each fit's work and memory over. If they
        belong to several processes, each must make the same calls, and gets the whole result.

    Raises
    ------
    InputError
        If the graph cannot be read, or a fit of it cannot be held in memory.
    """
    devices = _checked(devices)
    split = devices if len(devices) > 1 else ()
    with jax.default_device(devices[0]) if len(devices) == 1 else nullcontext():
        graph, triangulation, choice = analyse(graph, nodes, method, triangulation, len(split) or 1)
        if len({device.process_index for device in split}) > 1:
            assert choice.tree is not None
            require_alike(
                "graph, method or triangulation", graph.p, graph.edges, method, choice.tree.home
            )
        if split:
            _admit_on(graph, choice, split)
        return _wrapping(compile_choice(graph, choice, triangulation, method == "auto", devices))


def _checked(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return ()
    given = tuple(np.ravel(getattr(devices, "devices", devices)))
    if not given or not all(isinstance(each, jax.Device) for each in given):
        raise InputError(f"devices must be JAX devices, such as jax.devices(), not {devices!r}.")
    if len(set(given)) < len(given) or len({each.platform for each in given}) > 1:
        raise InputError(f"devices must be distinct and of one platform, but are {list(given)}.")
    if all(each.process_index != jax.process_index() for each in given):
        raise InputError("devices has none of this process's own devices.")
    return given


def _admit_on(graph: Graph, choice: Choice, devices: tuple[Any, ...]) -> None:
    """CPU devices share the memory of their host."""
    assert choice.tree is not None
    own = [each for each in devices if each.process_index == jax.process_index()]
    needed = footprint(graph, choice.tree, on_accelerator(), len(devices))
    limit = device_bytes(own[0]) or available() // len(own)
    what = f"Each of {len(devices)} devices, for a junction tree of width {choice.tree.width:,},"
    if needed.top > needed.per_device / 2:
        what += " whose top is most of its share and does not shrink with more devices,"
    require(needed.per_device, what, limit)


def analyse(
    graph: Any, nodes: Any, method: str, triangulation: Any, devices: int = 1
) -> tuple[Graph, Triangulation, Choice]:
    """Read and check the arguments of `compile_graph`, and choose how to fit."""
    check_name(method)
    graph = as_graph(graph, nodes)
    if graph.p == 0:
        raise InputError("The graph has no vertices. Give their labels or their count as `nodes`.")
    triangulation = read_triangulation(graph, triangulation)
    if devices > 1:
        return (
            graph,
            triangulation,
            choose_split(graph, method, triangulation, on_accelerator(), devices),
        )
    choice = choose(graph, method, triangulation, on_accelerator())
    if (limit := device_bytes()) is not None:
        admit(graph, choice.method, None if choice.tree is None else outline_of(choice.tree), limit)
    return graph, triangulation, choice


def restored(version: int, nodes: Any, edges: Any, method: str, triangulation: Any) -> Plan:
    """The plan that was saved with these values."""
    if version > _PICKLE_VERSION:
        raise InputError("This plan was saved by a newer jaxggm. Upgrade jaxggm to open it.")
    return compile_graph(Graph(nodes, edges), method=method, triangulation=triangulation)
