import sys

import pytest
from helpers import run, write

from contract_lab.core.resources import cgroup_limits


@pytest.mark.parametrize(
    ("membership", "folder", "name", "unlimited"),
    [
        ("0::/slurm/job_7/step_0/task_0\n", "", "memory.max", "max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0/task_0\n", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
)
def test_the_memory_limit_of_a_clusters_job_is_found_above_its_task(tmp_path, membership, folder, name, unlimited):
    write(tmp_path / "cgroup", membership)
    for group, limit in (("slurm/job_7/step_0/task_0", unlimited), ("slurm/job_7", "4096"), ("slurm/job_8", "1")):
        write(tmp_path / "mount" / folder / group / name, limit + "\n")
    assert min(cgroup_limits(tmp_path / "cgroup", tmp_path / "mount")) == 4096


def test_a_containers_limit_is_found_with_no_membership_file(tmp_path):
    write(tmp_path / "memory.max", "8192\n")
    assert cgroup_limits(tmp_path / "missing", tmp_path) == [8192]


def test_a_cached_kernel_that_was_cut_short_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("CONTRACT_LAB_CACHE", str(tmp_path))
    source = 'extern "C" int answer() { return 42; }'
    command = [
        sys.executable,
        "-c",
        f"from contract_lab.kernels import build; print(build.load_library({source!r}).answer())",
    ]
    assert run(command, tmp_path).stdout == "42\n"
    (library,) = tmp_path.glob("kernels/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert run(command, tmp_path).stdout == "42\n"
