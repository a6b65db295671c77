"""Exact maximum-likelihood fits of graphical models with a known graph, in JAX.

The names in `__all__`, `jaxggm.sklearn` and `jaxggm.numpyro` are the interface. Every other module
is private. Each name is imported on first use, so that a program pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxggm import old_pickles
from jaxggm.errors import ConvergenceWarning as ConvergenceWarning
from jaxggm.errors import InputError as InputError
from jaxggm.errors import NoMLEError as NoMLEError

if TYPE_CHECKING:
    from jaxggm.arrays.conditioning import Conditioned as Conditioned
    from jaxggm.arrays.conditioning import condition as condition
    from jaxggm.arrays.density import log_likelihood as log_likelihood
    from jaxggm.arrays.density import marginals as marginals
    from jaxggm.arrays.moments import moments as moments
    from jaxggm.arrays.plan import Plan as Plan
    from jaxggm.arrays.plan import compile_graph as compile_graph
    from jaxggm.arrays.products import covariance_product as covariance_product
    from jaxggm.arrays.products import log_density as log_density
    from jaxggm.arrays.products import precision_product as precision_product
    from jaxggm.arrays.sampling import sample as sample
    from jaxggm.arrays.solve import solve as solve
    from jaxggm.arrays.vectors import from_dense as from_dense
    from jaxggm.arrays.vectors import to_dense as to_dense
    from jaxggm.discrete.fitting import fit_margins as fit_margins
    from jaxggm.discrete.fitting import fit_table as fit_table
    from jaxggm.discrete.raking import rake as rake
    from jaxggm.discrete.result import TableFit as TableFit
    from jaxggm.discrete.search.selection import select_table as select_table
    from jaxggm.engine.solution import Solution as Solution
    from jaxggm.engine.solution import Status as Status
    from jaxggm.gaussian.bayes.posterior import posterior as posterior
    from jaxggm.gaussian.bayes.posterior_result import Posterior as Posterior
    from jaxggm.gaussian.completion import complete as complete
    from jaxggm.gaussian.completion import i_divergence as i_divergence
    from jaxggm.gaussian.fitting import fit as fit
    from jaxggm.gaussian.fitting import fit_covariance as fit_covariance
    from jaxggm.gaussian.resampling.bootstrap import bootstrap as bootstrap
    from jaxggm.gaussian.resampling.bootstrap_result import Bootstrap as Bootstrap
    from jaxggm.gaussian.resampling.groups import compare_groups as compare_groups
    from jaxggm.gaussian.resampling.groups_result import GroupComparison as GroupComparison
    from jaxggm.gaussian.resampling.stability import Stability as Stability
    from jaxggm.gaussian.resampling.stability import stability as stability
    from jaxggm.gaussian.result import Fit as Fit
    from jaxggm.gaussian.search.lasso import lasso as lasso
    from jaxggm.gaussian.search.selection import select as select
    from jaxggm.gaussian.tied.fitting import fit_tied as fit_tied
    from jaxggm.inputs.grid import Grid as Grid
    from jaxggm.report.comparison import Comparison as Comparison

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
    "errors": ("ConvergenceWarning", "InputError", "NoMLEError"),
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

if not TYPE_CHECKING:  # A type checker cannot work this out, and reads the imports above.
    __all__ = sorted(name for names in _HOMES.values() for name in names)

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
    return list(globals()["__all__"])
