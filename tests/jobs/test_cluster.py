import pytest
from distributed import Client, LocalCluster

from cmlptr_geo import resources
from cmlptr_geo.jobs import cluster
from cmlptr_geo.settings import ClusterSettings

WHOLE_SCENE, CROP = 3600 * 3600 * 224, 300 * 300 * 224


@pytest.mark.parametrize(
    ("cores", "gigabytes", "given", "values", "workers"),
    [
        (8, 64, {}, WHOLE_SCENE, 8),
        (8, 64, {}, CROP, 0),
        (8, 64, {"workers": 3}, CROP, 3),
        (8, 64, {"workers": 0}, WHOLE_SCENE, 0),
        (1, 64, {}, WHOLE_SCENE, 0),
        (4, 64, {}, WHOLE_SCENE, 0),
        (2, 64, {"memory_limit": "2GB"}, WHOLE_SCENE, 2),
        (32, 8, {}, WHOLE_SCENE, 4),
        (32, 64, {"memory_limit": "16GB"}, WHOLE_SCENE, 3),
    ],
)
def test_workers_follow_cores_memory_and_job(cores, gigabytes, given, values, workers, monkeypatch):
    monkeypatch.setattr(cluster, "cpu_count", lambda: cores)
    monkeypatch.setattr(cluster, "machine_memory", lambda: gigabytes * 10**9)
    chosen = cluster.Cluster(ClusterSettings(**given))
    assert chosen.workers_for(values) == workers
    assert (workers + 1) * chosen.memory_limit <= gigabytes * 10**9


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_memory_of_a_nested_control_group_counts(tmp_path, monkeypatch, line, limit):
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}\n")
    for name, size in ((limit, 2**28), ("other/memory.max", 2**20)):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{size}\n")
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    assert resources.machine_memory() == 2**28


def test_the_tightest_of_many_workers_sets_a_tasks_memory():
    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=6, memory_limit="9GB", **options) as many, Client(many) as client:
        many.new_spec["options"] = many.new_spec["options"] | {"memory_limit": "8GB"}
        many.scale(7)
        client.wait_for_workers(7)
        assert resources.memory_per_task() == min(8 * 10**9, resources.machine_memory())
