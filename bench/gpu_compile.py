"""Compile jaxggm for an A100 with XLA's real GPU compiler, on a machine with no GPU.

`make gpu-compile` installs what this needs. It fails if a program does not compile, if a loop
inside a pass waits for the host, or if a scatter sends its padding to one address. The programs
cannot be run, so this measures no time.
"""

import os
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

_CUDA = find_spec("nvidia").submodule_search_locations[0] + "/cu13"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
os.environ["JAXGGM_ACCELERATOR"] = "1"
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={_CUDA} --xla_gpu_autotune_level=0"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxggm  # noqa: E402
from bench import workloads  # noqa: E402
from bench.pages import DOCS, Row, markdown, rewrite  # noqa: E402
from jaxggm.arrays.legs import request_for, strength  # noqa: E402
from jaxggm.arrays.plan import compiled  # noqa: E402
from jaxggm.arrays.vectors import pad  # noqa: E402
from jaxggm.engine import sharing  # noqa: E402
from jaxggm.engine.iteration import advance, begin, whole  # noqa: E402

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 }
device_description_str: "NVIDIA A100-SXM4-80GB"
"""


def a100s(count: int) -> list[Any]:
    jax.devices()
    shape = f"1x1x{count}"
    return topologies.get_topology_desc("a100", "cuda", target_config=A100, topology=shape).devices


def shapes_on(sharding: Any, arguments: Any) -> Any:
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=sharding), arguments
    )


def for_a100(function: Callable[..., Any], *arguments: Any) -> str:
    """The text of the optimised program."""
    shapes = shapes_on(jax.sharding.SingleDeviceSharding(a100s(1)[0]), arguments)
    return jax.jit(function).lower(*shapes).compile().as_text()


def check_split() -> None:
    """A fit with patches on four cards. It is planned on CPU devices, which can hold arrays."""
    w, mesh = workloads.load("field-40-1.5"), sharing.mesh_for(tuple(a100s(4)))
    plan = jaxggm.compile_graph(w.edges, w.p, devices=jax.devices())
    program = compiled(plan).program_of("quasi-newton", 0.99)
    share = replace(program.share, mesh=mesh)
    information = replace(program.schedule, levels=replace(program.schedule.levels, share=share))
    program = replace(program, schedule=information, share=share)
    request = request_for(plan, np.concatenate(w.moments()), None, None, None)
    own, same = (sharing.sharding_of(mesh, kind) for kind in (sharing.OWN, sharing.SAME))
    text = (
        jax.jit(whole).lower(shapes_on(own, program), shapes_on(same, request)).compile().as_text()
    )
    if "all-reduce" not in text or "all-gather" in text:
        sys.exit("a split fit must join its devices by sums alone")
    print("four cards: compiled; of its loops, {} of {} wait".format(*waiting_loops(text)))


def waiting_loops(text: str) -> tuple[int, int]:
    """The loops that ask the host at every turn whether to go on, and the loops in all."""
    found = [line for line in text.splitlines() if " while(" in line]
    return sum("known_trip_count" not in line for line in found), len(found)


def kernels(text: str) -> int:
    """The kernels and library calls launched, if each loop of unknown length takes one turn."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def launched(name: str) -> int:
        total = len(re.findall(r" (?:fusion|custom-call|copy)\(", bodies[name]))
        for line in bodies[name].splitlines():
            turns = re.search(r"known_trip_count\D+(\d+)", line)
            if inner := re.search(r" (?:while\(.*body|call\(.*to_apply)=%([\w.-]+)", line):
                total += launched(inner[1]) * (int(turns[1]) if turns else 1)
        return total

    return launched(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def plan_of(name: str, method: str) -> tuple[jaxggm.Plan, np.ndarray]:
    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p, method=method)
    return plan, np.concatenate(w.moments())


def size(plan: jaxggm.Plan, s: Any) -> Any:
    return (jaxggm.solve(plan, s).precision ** 2).sum()


def check_programs() -> None:
    programs = {
        **{m: (m, "field-12-1.5", jaxggm.solve) for m in ("newton", "dfa", "dense")},
        "a tiny graph": ("auto", "lattice-4x5", jaxggm.solve),
        "the gradient": ("auto", "field-12-1.5", jax.grad(size, 1)),
        "a batch": ("auto", "field-12-1.5", jax.vmap(jaxggm.solve, (None, 0))),
    }
    for title, (method, name, function) in programs.items():
        plan, s = plan_of(name, method)
        text = for_a100(function, plan, np.stack([s] * 8) if title == "a batch" else s)
        print(f"{title}: compiled; of its loops, %d of %d wait" % waiting_loops(text), flush=True)


def step_of(name: str) -> Row:
    """What one quasi-Newton step launches. Only it, its line search and the renewal of its
    preconditioner may wait for the host.
    """
    plan, s = plan_of(name, "auto")
    record = compiled(plan)
    program = record.program_of("quasi-newton", strength(record.pattern, pad(plan, s), np))
    allowed = 2 if program.schedule.patches is None else 3
    state = jax.eval_shape(begin, program, request_for(plan, s, None, None, None))
    text = for_a100(advance, program, state)
    if (waiting := waiting_loops(text)[0]) > allowed:
        sys.exit(f"{name}: {waiting - allowed} loops inside a pass wait for the host")
    for chunks in program.schedule.levels.classes:
        padding = np.asarray(chunks.separators)[:, None] < 0
        if (padding & (np.asarray(chunks.links) >= 0)).any():
            sys.exit(f"{name}: padding is scattered into the pool")
    # A loop reads its predicate once more than it turns, and the outer one goes on.
    return {
        "Graph": name,
        "Variables": plan.p,
        "Kernels": kernels(text),
        "Round trips": waiting + 1,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    check_programs()
    check_split()
    plan, s = plan_of("field-12-1.5", "auto")
    product = for_a100(
        lambda plan, k: jax.jvp(lambda k: jaxggm.marginals(plan, k), (k,), (k,)), plan, s
    )
    if waiting_loops(product)[0]:
        sys.exit("a loop inside a Hessian product waits for the host")
    table = markdown([step_of(name) for name in ("field-32-1.5", "field-64-1", "lattice-200x200")])
    print(table)
    if "--write" in sys.argv:
        page = DOCS / "gpu.md"
        page.write_text(rewrite(page.read_text("utf-8"), "kernels", table), "utf-8")


if __name__ == "__main__":
    main()
