import pytest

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
