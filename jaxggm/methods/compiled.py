"""A graph with its methods' schedules on the devices: the record that a `Plan` wraps."""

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
from jaxggm.kernels.cores import core_devices
from jaxggm.kernels.meshes import on_device
from jaxggm.methods.newton_schedules import NewtonSchedules, direct_side
from jaxggm.methods.registry import module_of
from jaxggm.schedule.capacity import padded
from jaxggm.schedule.choice import Choice, Leg, choose, gains_from_cores, legs_of
from jaxggm.schedule.closed_form import closed_form_of, core_of
from jaxggm.schedule.levels import Levels
from jaxggm.schedule.neighbours import side_for
from jaxggm.schedule.patches import SMALLEST, Form, form_for
from jaxggm.schedule.pattern import Pattern, pattern_of

_NEWTONS = ("quasi-newton", "newton")


@dataclass(frozen=True)
class Header:
    """What is static about a plan. JAX hashes it on every call, so the labels are left out.

    `devices` are those that the plan is split over, if it is.
    """

    nodes: Sequence[Hashable]
    m: int
    method: str
    automatic: bool
    legs: tuple[Leg, ...]
    devices: tuple[Any, ...] = ()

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

    @property
    def spans_hosts(self) -> bool:
        """Whether several processes share each fit."""
        return len({device.process_index for device in self.header.devices}) > 1

    @property
    def heeds_strength(self) -> bool:
        """Whether the correlations decide anything."""
        header = self.header
        return len(header.nodes) > SMALLEST or any(leg.skips for leg in header.legs)

    def _on(self, devices: tuple[Any, ...]) -> "Compiled":
        twin = replace(self, header=replace(self.header, devices=devices))
        twin.edges = self.edges
        return twin

    @cached_property
    def _alone(self) -> "Compiled":
        return self._on(())

    @property
    def alone(self) -> "Compiled":
        """The record for one device, as a batch needs it."""
        return self._alone if self.header.devices else self

    @cached_property
    def _on_cores(self) -> "Compiled | None":
        if self.tree is None or self.header.devices or self.pattern.rows.committed:
            return None
        if not gains_from_cores(self.graph, self.tree):
            return None
        return self._on(devices) if (devices := core_devices()) else None

    def for_one_fit(self, name: str) -> "Compiled":
        """The record for a single fit from the host, which a CPU's cores may share."""
        return (self._on_cores if name in _NEWTONS and not on_accelerator() else None) or self

    @cached_property
    def for_passes(self) -> "Compiled":
        """The record for level passes from the host. As a pytree it has no patches to make."""
        twin = replace(self, header=replace(self.header, legs=(Leg("newton"),)))
        twin.edges, vars(twin)["_for_tracing"] = self.edges, self.program_of("newton")
        return twin

    @cached_property
    def _newton(self) -> NewtonSchedules:
        """The level pass and preconditioners, which a plain fit by another method never needs."""
        header = self.header
        # A tree that was chosen for Newton's method needs no second look.
        settled = header.method == "newton" and header.legs[0].name != "parts"
        return NewtonSchedules(
            self.graph, self.pattern, self.tree, self.triangulation, header.devices, settled
        )

    @cached_property
    def _for_tracing(self) -> Program:
        """Neighbourhoods repay their making in a fit, but not in the one solve of a derivative."""
        others = any(leg.name not in _NEWTONS and not leg.resort for leg in self.header.legs)
        return self._newton.for_any_data(Form.FACES if others else Form.NEIGHBOURHOODS)

    @property
    def information(self) -> Information:
        """The schedule of Newton's equations, with no patches."""
        return self.program_of("newton").schedule

    @property
    def levels(self) -> Levels:
        """The level pass."""
        return self.information.levels

    def program_of(self, name: str, strength: float = 0) -> Program:
        """A method on this graph, for data with this mean squared correlation on the edges."""
        if name in _NEWTONS:
            if "_for_tracing" in vars(self) and self.tree is None:
                return self.traced(name, patches=False)
            form = form_for(self._newton.graph, strength)
            return replace(self._newton.program(form), method=module_of(name))
        if name == "direct-newton":
            factored = replace(self.alone.information, side=side_for(len(self.header.nodes)))
            return Program(self.pattern, factored, module_of("newton"))
        if name not in self.schedules:
            graph, tree, length = self.graph, self.tree, len(self.pattern.rows)
            if name == "dfa" and tree is None:
                tree = choose(graph, name, self.triangulation, accelerator=False).tree
            self.schedules[name] = on_device(module_of(name).schedule(graph, tree, length))
        return Program(self.pattern, self.schedules[name], module_of(name))

    def traced(self, name: str, patches: bool = True) -> Program:
        """A method for a traced function, which cannot see the data."""
        if name not in _NEWTONS:
            return self.program_of(name)
        program = replace(self._for_tracing, method=module_of(name))
        return (
            program
            if patches
            else replace(program, schedule=replace(program.schedule, patches=None))
        )

    @property
    def program(self) -> Program:
        """The first leg's method."""
        return self.program_of(next(leg.name for leg in self.header.legs if not leg.resort))

    def flatten(self) -> tuple[Any, Header]:
        """All the arrays that a traced function may need, and the static part, for JAX."""
        names = {leg.name for leg in self.header.legs if not leg.resort} - {*_NEWTONS}
        schedules = {name: self.program_of(name).schedule for name in names}
        newton = self._for_tracing
        own = newton.pattern if self.header.devices else None
        return (self.pattern, own, newton.schedule, schedules), self.header

    @classmethod
    def unflatten(cls, header: Header, children: Any) -> "Compiled":
        """The inverse of `flatten`."""
        pattern, own, information, schedules = children
        record, share = cls(header, pattern, schedules), information.levels.share if own else None
        vars(record)["_for_tracing"] = Program(own or pattern, information, None, share)
        return record


def compile_choice(
    graph: Graph,
    choice: Choice,
    triangulation: Triangulation,
    automatic: bool,
    devices: tuple[Any, ...] = (),
) -> Compiled:
    """The record of a choice. Where the data will decide the first method, none is scheduled."""
    pattern = pattern_of(graph)
    if choice.tree is not None and choice.tree.triangulation == "given":
        triangulation = choice.tree.residuals.values[::-1]
    direct = direct_side(graph, len(pattern.rows)) > 0
    # Like an accelerator, several devices leave only Newton's method to choose.
    legs = legs_of(graph, choice, automatic, direct, on_accelerator() or len(devices) > 1)
    split = () if direct or len(devices) < 2 else devices
    header = Header(graph.nodes, graph.m, choice.method, automatic, legs, split)
    # Every program on one device takes the pattern, and so runs where that is committed.
    where = devices[0] if len(devices) == 1 else None
    record = Compiled(header, on_device(pattern, where), {}, choice.tree, triangulation)
    record.edges = graph.edges.view()
    record.edges.flags.writeable = False
    if choice.parts is not None:
        record.schedules["parts"], name = _by_parts(graph, choice, record.levels)
        record.header = replace(header, method=name)
    elif not legs[0].skips:
        record.for_one_fit(legs[0].name).program_of(legs[0].name)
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
        first = next(leg.name for leg in record.header.legs if not leg.skips)
        core, name = record.program_of(first), "dfa" if first == "dfa" else name
        source = padded(source, len(core.pattern.rows), -1)
    return on_device(Parts(closed_form_of(graph, choice.parts), core, source, levels)), name
