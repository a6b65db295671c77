"""Exact maximum-likelihood fits of graphical models with a known graph, in JAX.

The names in `__all__`, `jaxggm.sklearn` and `jaxggm.numpyro` are the interface. Every other module
is private. Each name is imported on first use, so that a program pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxggm import old_pickles
from jaxggm.errors import ConvergenceWarning, InputError, NoMLEError

if TYPE_CHECKING:
    from jaxggm.arrays.conditioning import Conditioned, condition
    from jaxggm.arrays.density import log_likelihood, marginals
    from jaxggm.arrays.moments import moments
    from jaxggm.arrays.plan import Plan, compile_graph
    from jaxggm.arrays.products import covariance_product, log_density, precision_product
    from jaxggm.arrays.sampling import sample
    from jaxggm.arrays.solve import solve
    from jaxggm.arrays.vectors import from_dense, to_dense
    from jaxggm.discrete.fitting import fit_margins, fit_table
    from jaxggm.discrete.raking import rake
    from jaxggm.discrete.result import TableFit
    from jaxggm.discrete.search.selection import select_table
    from jaxggm.engine.solution import Solution, Status
    from jaxggm.gaussian.bayes.posterior import posterior
    from jaxggm.gaussian.bayes.posterior_result import Posterior
    from jaxggm.gaussian.completion import complete, i_divergence
    from jaxggm.gaussian.fitting import fit, fit_covariance
    from jaxggm.gaussian.resampling.bootstrap import bootstrap
    from jaxggm.gaussian.resampling.bootstrap_result import Bootstrap
    from jaxggm.gaussian.resampling.groups import compare_groups
    from jaxggm.gaussian.resampling.groups_result import GroupComparison
    from jaxggm.gaussian.resampling.stability import Stability, stability
    from jaxggm.gaussian.result import Fit
    from jaxggm.gaussian.search.lasso import lasso
    from jaxggm.gaussian.search.selection import select
    from jaxggm.gaussian.tied.fitting import fit_tied
    from jaxggm.inputs.grid import Grid
    from jaxggm.report.comparison import Comparison

__all__ = [
    "Bootstrap",
    "Comparison",
    "Conditioned",
    "ConvergenceWarning",
    "Fit",
    "Grid",
    "GroupComparison",
    "InputError",
    "NoMLEError",
    "Plan",
    "Posterior",
    "Solution",
    "Stability",
    "Status",
    "TableFit",
    "bootstrap",
    "compare_groups",
    "compile_graph",
    "complete",
    "condition",
    "covariance_product",
    "fit",
    "fit_covariance",
    "fit_margins",
    "fit_table",
    "fit_tied",
    "from_dense",
    "i_divergence",
    "lasso",
    "log_density",
    "log_likelihood",
    "marginals",
    "moments",
    "posterior",
    "precision_product",
    "rake",
    "sample",
    "select",
    "select_table",
    "solve",
    "stability",
    "to_dense",
]

_HOMES = {
    "arrays.conditioning": ("Conditioned", "condition"),
    "arrays.density": ("log_likelihood", "marginals"),
    "arrays.moments": ("moments",),
    "arrays.plan": ("Plan", "compile_graph"),
    "arrays.products": ("covariance_product", "log_density", "precision_product"),
    "arrays.sampling": ("sample",),
    "arrays.solve": ("solve",),
    "arrays.vectors": ("from_dense", "to_dense"),
    "discrete.raking": ("rake",),
    "discrete.fitting": ("fit_margins", "fit_table"),
    "discrete.result": ("TableFit",),
    "discrete.search.selection": ("select_table",),
    "engine.solution": ("Solution", "Status"),
    "gaussian.bayes.posterior": ("posterior",),
    "gaussian.bayes.posterior_result": ("Posterior",),
    "gaussian.completion": ("complete", "i_divergence"),
    "gaussian.fitting": ("fit", "fit_covariance"),
    "gaussian.resampling.bootstrap": ("bootstrap",),
    "gaussian.resampling.bootstrap_result": ("Bootstrap",),
    "gaussian.resampling.groups": ("compare_groups",),
    "gaussian.resampling.groups_result": ("GroupComparison",),
    "gaussian.resampling.stability": ("Stability", "stability"),
    "gaussian.result": ("Fit",),
    "gaussian.search.lasso": ("lasso",),
    "gaussian.search.selection": ("select",),
    "gaussian.tied.fitting": ("fit_tied",),
    "inputs.grid": ("Grid",),
    "report.comparison": ("Comparison",),
}

old_pickles.register()


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "sklearn"):
        return import_module(f"jaxggm.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"jaxggm.{module}"), name)
            return value
    raise AttributeError(f"module 'jaxggm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
