"""A graph with its methods' schedules on the device: the record that a `Plan` wraps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxggm.engine.iteration import Program
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.triangulation import Triangulation
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.methods import quasi_newton
from jaxggm.methods.registry import METHODS, module_of
from jaxggm.schedule.capacity import padded
from jaxggm.schedule.choice import TINY, Choice, choose, level_tree
from jaxggm.schedule.closed_form import closed_form_of, core_of
from jaxggm.schedule.levels import Levels, levels_of, single_front
from jaxggm.schedule.neighbours import side_for
from jaxggm.schedule.pattern import Pattern, pattern_of

jax.tree_util.register_dataclass(Levels)


@dataclass(frozen=True)
class Header:
    """What is static about a plan. JAX hashes it on every call, so the labels are left out."""

    nodes: Sequence[Hashable]
    m: int
    method: str
    automatic: bool

    def __hash__(self) -> int:
        return hash((len(self.nodes), self.m, self.method, self.automatic))


@dataclass(eq=False)
class Compiled:
    """The `program` that a fit begins with, and at first use, whatever else runs on its graph."""

    header: Header
    program: Program
    tree: JunctionTree | None = None
    triangulation: Triangulation = "auto"

    @property
    def pattern(self) -> Pattern:
        """The padded pattern."""
        return self.program.pattern

    @cached_property
    def edges(self) -> Any:
        """`(m, 2)` positions."""
        ends, p = self.pattern[:2], len(self.header.nodes)
        xp = jnp if isinstance(ends[0], jax.core.Tracer) else np
        return xp.stack([xp.asarray(each)[..., p : p + self.header.m] for each in ends], axis=-1)

    @property
    def graph(self) -> Graph:
        """The graph on the host."""
        return Graph(self.header.nodes, np.asarray(self.edges, dtype=np.int64))

    @cached_property
    def levels(self) -> Levels:
        """The level pass, which a plain fit by another method never needs."""
        length = len(self.pattern.rows)
        return _on_device(_levels_for(self.graph, self.tree, self.triangulation, length))

    @property
    def newton(self) -> Program:
        """Newton's method on this graph."""
        return Program(self.pattern, self.levels, module_of("newton"))

    def flatten(self) -> tuple[Any, Header]:
        """The arrays and the static part, for JAX."""
        shared = self.levels is self.program.schedule
        return (self.program, None if shared else self.levels), self.header

    @classmethod
    def unflatten(cls, header: Header, children: Any) -> "Compiled":
        """The inverse of `flatten`."""
        program, levels = children
        record = cls(header, program)
        if levels is None and isinstance(program, Program):
            levels = program.schedule
        record.levels = levels
        return record


def compile_choice(
    graph: Graph, choice: Choice, triangulation: Triangulation, automatic: bool
) -> Compiled:
    """Make the schedule of the chosen method."""
    pattern, name = pattern_of(graph), choice.method
    if choice.tree is not None and choice.tree.triangulation == "given":
        triangulation = choice.tree.residuals.values[::-1]
    if choice.parts is None:
        program = _program(graph, pattern, choice)
    else:
        program = _program_by_parts(graph, pattern, choice, triangulation)
        core = program.schedule.core
        name = next((each for each in METHODS if core and core.method is module_of(each)), name)
    program = _on_device(program)
    record = Compiled(Header(graph.nodes, graph.m, name, automatic), program, None, triangulation)
    if choice.parts is not None:
        record.levels = program.schedule.levels
    elif name == "newton":
        record.levels = program.schedule
    else:
        record.tree = choice.tree
    record.edges = graph.edges.view()
    record.edges.flags.writeable = False
    return record


def _program(graph: Graph, pattern: Pattern, choice: Choice) -> Program:
    method, length = module_of(choice.method), len(pattern.rows)
    schedule = method.schedule(graph, choice.tree, length)
    if choice.method == "newton" and quasi_newton.suits(schedule):
        method = quasi_newton
    return Program(pattern, schedule, method)


def _program_by_parts(graph: Graph, pattern: Pattern, choice: Choice, given: Any) -> Program:
    from jaxggm.methods import parts

    assert choice.parts is not None
    core = source = None
    if not choice.parts.complete.all():
        inner, source = core_of(graph, choice.parts)
        chosen = choose(inner, "auto", "auto", on_accelerator(), cut=False)
        core = _program(inner, pattern_of(inner), chosen)
        source = padded(source, len(core.pattern.rows), -1)
    levels = _levels_for(graph, choice.tree, given, len(pattern.rows))
    schedule = parts.Parts(closed_form_of(graph, choice.parts), core, source, levels)
    return Program(pattern, schedule, parts)


def _levels_for(graph: Graph, tree: JunctionTree | None, given: Any, length: int) -> Levels:
    if tree is None or graph.p <= TINY:
        return single_front(graph, side_for(graph.p), length)
    accelerator = on_accelerator()
    return levels_of(graph, level_tree(graph, tree, given, accelerator), length, accelerator)


def _on_device(arrays: Any) -> Any:
    # A plan made inside a traced function outlives the trace.
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)
