"""How XLA compiles in the tests, where compiling takes most of the time."""

import inspect
import os
import threading
from functools import partial
from importlib.metadata import version
from pathlib import Path

# Workers and subprocesses share compiled programs, and so do later runs.
_CACHE = Path(__file__).parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

# LLVM's optimiser is half of the compiling, and changes no logic.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
# The older emitters, which jaxggm's own programs ask for, halve the rest. Only 0.10 has them.
_HAS_OLDER_EMITTERS = version("jaxlib").startswith("0.10.")
_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * _HAS_OLDER_EMITTERS
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# A few programs from these modules serve every test, and run ten times slower unless optimised.
_TIGHT_LOOPS = ("dense_lasso", "lasso_fits", "row_scaling")


def _module_of(function):
    function = inspect.unwrap(function)
    return (
        _module_of(function.func)
        if isinstance(function, partial)
        else str(getattr(function, "__module__", ""))
    )


def pytest_configure():
    import jax

    jit, compile_lowered = jax.jit, jax.stages.Lowered.compile

    def jit_with_tight_loops_optimised(*function, **options):
        if function and _module_of(function[0]).endswith(_TIGHT_LOOPS):
            own = options.get("compiler_options") or {}
            options["compiler_options"] = own | {"xla_backend_optimization_level": 1}
        return jit(*function, **options)

    def compile_with_usual_emitters(lowered, compiler_options=None, **options):
        """A test that compiles by hand inspects the program, so it must get what users get."""
        # In other threads it is jaxggm that compiles, ahead of a call.
        if _HAS_OLDER_EMITTERS and threading.current_thread() is threading.main_thread():
            compiler_options = {"xla_cpu_use_fusion_emitters": True} | (compiler_options or {})
        return compile_lowered(lowered, compiler_options, **options)

    jax.jit, jax.stages.Lowered.compile = (
        jit_with_tight_loops_optimised,
        compile_with_usual_emitters,
    )
