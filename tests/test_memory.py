"""Memory limits, read from a made-up /proc and /sys."""

import pytest

from jaxggm import InputError, memory

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime shared:9 - cgroup cgroup rw,memory\n"
V2 = "30 23 0:26 / {} rw,nosuid - cgroup2 cgroup2 rw,nsdelegate\n"
UNLIMITED = 9223372036854771712

SYSTEMS = {
    "a job under Slurm, version 2": (
        "0::/slurm/job_7/step_0\n",
        V2.format("/sys/fs/cgroup"),
        {
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_7/memory.max": 4096,
            "sys/fs/cgroup/slurm/memory.max": 8192,
            "sys/fs/cgroup/slurm/job_8/memory.max": 1,
        },
    ),
    "a job under Slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7/step_0\n0::/\n",
        V1.format("/") + V2.format("/sys/fs/cgroup/unified"),
        {
            "sys/fs/cgroup/memory/slurm/job:7/step_0/memory.limit_in_bytes": 4096,
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1,
            "sys/fs/cgroup/memory/memory.limit_in_bytes": UNLIMITED,
        },
    ),
    "a group within a container that mounts its own branch": (
        "4:memory:/docker/abc/inner\n",
        V1.format("/docker/abc"),
        {
            "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 4096,
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 8192,
        },
    ),
    "an unusual mount point": ("0::/a\n", V2.format("/cg"), {"cg/a/memory.max": 4096}),
    "an empty /proc": ("", "", {"sys/fs/cgroup/memory.max": 4096}),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_above_this_process_is_found(name, tmp_path):
    groups, mounts, limits = SYSTEMS[name]
    for path, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **limits}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert min(memory._cgroup_limits(tmp_path)) == 4096


def test_a_system_with_no_control_groups_has_no_limit(tmp_path):
    assert not list(memory._cgroup_limits(tmp_path))


def test_work_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_cgroup_limits", lambda root: [2**28])
    memory.require(2**28, "this")
    with pytest.raises(InputError, match=r"512\.0 MiB.*256\.0 MiB"):
        memory.require(2**29, "this")
    memory.require(2**29, "this", limit=2**30)
