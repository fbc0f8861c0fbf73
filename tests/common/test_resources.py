import numpy as np

from jaxga._common import resources


def test_memory_in_use_on_a_device_is_counted():
    class Device:
        platform = "gpu"

        def __init__(self, report):
            self.memory_stats = lambda: report

    assert (
        resources.free_bytes(
            [Device({"bytes_limit": 100, "bytes_in_use": used}) for used in (10, 60)]
        )
        == 36
    )
    assert resources.free_bytes([Device(None)]) == np.inf


def test_limits_of_parent_cgroups_in_both_versions(tmp_path):
    files = {
        "proc/self/cgroup": "4:cpu:/x\n3:memory:/slurm/job\n0::/job/step",
        "sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": "700",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "500",
        "sys/fs/cgroup/job/memory.stat": "anon 100\nfile 300",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(resources.left_by_cgroups(tmp_path)) == [400, 700]
