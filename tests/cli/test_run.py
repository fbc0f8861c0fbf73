from helpers import invoke

from jaxga._cli.run import cluster_options


def test_joining_a_cluster(tmp_path):
    slurm = {"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert cluster_options(None, slurm) == {"local_device_ids": [0, 1, 2, 3]}
    assert cluster_options("node1:99", slurm | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}) == {}
    assert cluster_options("127.0.0.1:99", {}) == {"coordinator_bind_address": "127.0.0.1:99"}
    assert "must be HOST:PORT" in invoke("run", tmp_path, "--coordinator", "127.0.0.1").stderr
