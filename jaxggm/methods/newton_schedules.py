"""The schedules of Newton's method on one graph, on one device or split over several."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from jaxggm.engine.information import Information
from jaxggm.engine.iteration import Program
from jaxggm.engine.sharing import OWN, mesh_for, sharding_of
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.graph.triangulation import Triangulation
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.kernels.meshes import on_device
from jaxggm.schedule.choice import TINY, level_tree
from jaxggm.schedule.cover import cover_of, large_cliques, uniform_cover
from jaxggm.schedule.levels import levels_of
from jaxggm.schedule.neighbours import side_for
from jaxggm.schedule.patches import Form, least_for, patches_of
from jaxggm.schedule.pattern import Pattern
from jaxggm.schedule.placement import in_one_front, placement_of
from jaxggm.schedule.shares import Sharing

# Newton's equations are factored up to this product of the matrix's side and the pattern's length.
_MOST_DIRECT = 1 << 15
# Up to this many vertices, patches would take longer to compile than they could save a traced fit.
_TRACED_PLAINLY = 1500


def direct_side(graph: Graph, length: int) -> int:
    """The side of the matrices if Newton's equations can be factored, and otherwise 0."""
    side = side_for(graph.p) if graph.p * length <= _MOST_DIRECT else 0
    return side if side * length <= _MOST_DIRECT else 0


class NewtonSchedules:
    """The level pass and the cover, and at first use, the patches. Its programs name no method."""

    def __init__(
        self,
        graph: Graph,
        pattern: Pattern,
        tree: JunctionTree | None,
        given: Triangulation,
        devices: tuple[Any, ...],
        settled: bool,
    ) -> None:
        self.graph, self._accelerator, self._sharing = graph, on_accelerator(), None
        self._where = sharding_of(mesh_for(devices), OWN) if devices else None
        self._patches: dict[Form, Any] = {Form.CLIQUES: None}
        length = len(pattern.rows)
        if tree is None or graph.p <= TINY:
            levels = levels_of(graph, in_one_front(graph.p, side_for(graph.p)), length, True)
            cover, self._patches = uniform_cover(graph, length), dict.fromkeys(Form)
        else:
            if not settled:
                tree = level_tree(graph, tree, given, self._accelerator)
            placement = placement_of(tree, self._accelerator, len(devices) or 1)
            self._sharing = Sharing(graph, placement) if devices else None
            levels = levels_of(graph, placement, length, self._accelerator, self._sharing)
            cover = cover_of(graph, self._cliques)
        if self._sharing is not None:
            levels = replace(levels, share=self._sharing.share(length, mesh_for(devices)))
            cover = tuple(map(self._sharing.dealt, cover))
            pattern = on_device(self._sharing.pattern(), self._where)
        information = on_device(Information(levels, cover, direct_side(graph, length)), self._where)
        self._plain = Program(pattern, information, None, information.levels.share)

    @cached_property
    def _cliques(self) -> Ragged:
        return large_cliques(self.graph)

    def program(self, form: Form) -> Program:
        """With this form of the preconditioner, as far as the graph has it."""
        if form not in self._patches:
            patches = patches_of(self.graph, self._cliques, form, self._accelerator, self._sharing)
            self._patches[form] = on_device(patches, self._where)
        return replace(
            self._plain, schedule=replace(self._plain.schedule, patches=self._patches[form])
        )

    def for_any_data(self, form: Form) -> Program:
        """With `form` for strong correlations, and a branch to the cliques for weak ones."""
        if self.graph.p <= _TRACED_PLAINLY:
            return self._plain
        form = form if self.graph.share_in_triangles else Form.FACES
        information = self.program(form).schedule
        if information.patches is None:
            return self._plain
        patches = replace(information.patches, least=least_for(self.graph, Form.FACES))
        return replace(self._plain, schedule=replace(information, patches=patches))
