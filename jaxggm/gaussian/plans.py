"""Plans for the Statistics layer; those of recent graphs are reused."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from jaxggm.arrays.plan import Plan, compile_graph
from jaxggm.arrays.workers import placed
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.kernels.compiling import on_accelerator

# A larger plan holds too much memory to keep after its fit is gone.
MAX_CACHED_PARAMETERS = 50_000


@placed()
def plan_for(graph: Graph, method: str, given: Any = None, devices: Any = None) -> Plan:
    """The plan of `graph`. `given` is the caller's form of it, which may be a plan already."""
    if not isinstance(method, str):
        raise InputError(f'method must be a name such as "auto", not {method!r}')
    if devices is not None:
        return compile_graph(graph, method=method, devices=devices)
    if isinstance(given, Plan) and method in ("auto", given.method):
        if given.p == graph.p and np.array_equal(given.edges, graph.edges):
            return given
        method = given.method
    if graph.p + graph.m > MAX_CACHED_PARAMETERS:
        return compile_graph(graph, method=method)
    return _recent(graph.nodes, graph.edges.astype(np.int64).tobytes(), method, on_accelerator())


@lru_cache(maxsize=8)
def _recent(nodes: Sequence[Hashable], edges: bytes, method: str, accelerator: bool) -> Plan:
    return compile_graph(Graph(nodes, np.frombuffer(edges, np.int64).reshape(-1, 2)), method=method)
