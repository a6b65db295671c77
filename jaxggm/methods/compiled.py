"""A graph with its methods' schedules on the device: the record that a `Plan` wraps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxggm.engine.information import Information
from jaxggm.engine.iteration import Program
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.triangulation import Triangulation
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.kernels.meshes import on_one_device
from jaxggm.methods.registry import module_of
from jaxggm.schedule.capacity import padded
from jaxggm.schedule.choice import TINY, Choice, Leg, choose, legs_of, level_tree
from jaxggm.schedule.closed_form import closed_form_of, core_of
from jaxggm.schedule.cover import cover_of, uniform_cover
from jaxggm.schedule.levels import Levels, levels_of, single_front
from jaxggm.schedule.neighbours import side_for
from jaxggm.schedule.pattern import Pattern, pattern_of

_ON_INFORMATION = ("quasi-newton", "newton")
# Newton's equations are factored up to this product of the matrix's side and the pattern's length.
_MOST_DIRECT = 1 << 15


@dataclass(frozen=True)
class Header:
    """What is static about a plan. JAX hashes it on every call, so the labels are left out."""

    nodes: Sequence[Hashable]
    m: int
    method: str
    automatic: bool
    legs: tuple[Leg, ...]

    def __hash__(self) -> int:
        return hash((len(self.nodes), self.m, self.method, self.automatic))


@dataclass(eq=False)
class Compiled:
    """The padded pattern, and at first use, the schedule of each method that runs on it."""

    header: Header
    pattern: Pattern
    schedules: dict[str, Any] = field(default_factory=dict)
    tree: JunctionTree | None = None
    triangulation: Triangulation = "auto"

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
    def information(self) -> Information:
        """The level pass and the cover, which a plain fit by another method never needs."""
        length = len(self.pattern.rows)
        return _on_device(_information(self.graph, self.tree, self.triangulation, length))

    @property
    def levels(self) -> Levels:
        """The level pass."""
        return self.information.levels

    def program_of(self, name: str) -> Program:
        """A method on this graph."""
        if name in _ON_INFORMATION:
            return Program(self.pattern, self.information, module_of(name))
        if name == "direct-newton":
            factored = replace(self.information, side=side_for(len(self.header.nodes)))
            return Program(self.pattern, factored, module_of("newton"))
        if name not in self.schedules:
            graph, tree, length = self.graph, self.tree, len(self.pattern.rows)
            if name == "dfa" and tree is None:
                tree = choose(graph, name, self.triangulation, accelerator=False).tree
            self.schedules[name] = _on_device(module_of(name).schedule(graph, tree, length))
        return Program(self.pattern, self.schedules[name], module_of(name))

    @property
    def program(self) -> Program:
        """The first leg's method."""
        return self.program_of(self.header.legs[0].name)

    @property
    def newton(self) -> Program:
        """Newton's own steps."""
        return self.program_of("newton")

    def flatten(self) -> tuple[Any, Header]:
        """All the arrays that a traced function may need, and the static part, for JAX."""
        names = {leg.name for leg in self.header.legs if not leg.resort} - {*_ON_INFORMATION}
        schedules = {name: self.program_of(name).schedule for name in names}
        return (self.pattern, self.information, schedules), self.header

    @classmethod
    def unflatten(cls, header: Header, children: Any) -> "Compiled":
        """The inverse of `flatten`."""
        pattern, information, schedules = children
        record = cls(header, pattern, schedules)
        record.information = information
        return record


def compile_choice(
    graph: Graph, choice: Choice, triangulation: Triangulation, automatic: bool
) -> Compiled:
    """The record of a choice. Where the data will decide the first method, none is scheduled."""
    pattern = pattern_of(graph)
    if choice.tree is not None and choice.tree.triangulation == "given":
        triangulation = choice.tree.residuals.values[::-1]
    direct = _direct_side(graph, len(pattern.rows)) > 0
    legs = legs_of(graph, choice, automatic, direct, on_accelerator())
    header = Header(graph.nodes, graph.m, choice.method, automatic, legs)
    record = Compiled(header, _on_device(pattern), {}, choice.tree, triangulation)
    record.edges = graph.edges.view()
    record.edges.flags.writeable = False
    if choice.parts is not None:
        record.schedules["parts"], name = _by_parts(graph, choice, record.levels)
        record.header = replace(header, method=name)
    elif not legs[0].weak_only:
        record.program_of(legs[0].name)
    return record


def _by_parts(graph: Graph, choice: Choice, levels: Levels) -> tuple[Any, str]:
    """The schedule of a graph that is cut, and the method of its core."""
    from jaxggm.methods.parts import Parts

    assert choice.parts is not None
    core, source, name = None, None, choice.method
    if not choice.parts.complete.all():
        inner, source = core_of(graph, choice.parts)
        chosen = choose(inner, "auto", "auto", on_accelerator(), cut=False)
        record, name = compile_choice(inner, chosen, "auto", True), chosen.method
        # The core gets one method, and so the one that does not depend on the data.
        first = next(leg.name for leg in record.header.legs if not leg.weak_only)
        core, name = record.program_of(first), "dfa" if first == "dfa" else name
        source = padded(source, len(core.pattern.rows), -1)
    return _on_device(Parts(closed_form_of(graph, choice.parts), core, source, levels)), name


def _direct_side(graph: Graph, length: int) -> int:
    side = side_for(graph.p) if graph.p * length <= _MOST_DIRECT else 0
    return side if side * length <= _MOST_DIRECT else 0


def _information(graph: Graph, tree: JunctionTree | None, given: Any, length: int) -> Information:
    side, accelerator = _direct_side(graph, length), on_accelerator()
    if tree is None or graph.p <= TINY:
        levels = single_front(graph, side_for(graph.p), length)
        return Information(levels, uniform_cover(graph, length), side)
    levels = levels_of(graph, level_tree(graph, tree, given, accelerator), length, accelerator)
    return Information(levels, cover_of(graph), side)


def _on_device(arrays: Any) -> Any:
    # A plan made inside a traced function or under a mesh outlives them.
    with on_one_device(), jax.ensure_compile_time_eval():
        return jax.device_put(arrays)
