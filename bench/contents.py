"""The sections of the benchmarks, in the order in which they run."""

from collections.abc import Callable

from bench import fitted_use, maps, missing, resampling, search, sections, startup, stress, surveys
from bench.pages import Row

SECTIONS: dict[str, Callable[[sections.Bench], list[Row]]] = {
    "machine": sections.machine,
    "speed": sections.speed,
    "fields": sections.fields,
    "scaling": sections.scaling,
    "large": sections.large,
    "devices": sections.devices,
    "methods": sections.methods,
    "startup": startup.section,
    "resampling": resampling.section,
    "search": search.section,
    "large-lasso": search.large_section,
    "missing": missing.section,
    "fitted": fitted_use.section,
    "tied": maps.tied_section,
    "calibration": maps.calibration_section,
    "gradients": sections.gradients,
    "discrete": sections.discrete,
    "surveys": surveys.section,
    "float32": sections.float32,
    "verdicts": stress.section,
    "goals": sections.goals,
    "arithmetic": sections.arithmetic,
}
# These are only printed. To publish one, give it a pair of markers in docs/benchmarks.md.
UNPUBLISHED = ("goals", "arithmetic")
