"""Workers that come late, and workers that would answer for other code."""

import importlib
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import close

import ecojax as ej
from ecojax._support import machine

LOCAL = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
MODULE = """
import ecojax as ej
DAMAGE = 1.0
def loss(model):
    return DAMAGE * model.alpha
"""


class Growing(Client):
    """A client whose cluster gets a second worker once the sweep has begun, and that counts its open tasks."""

    asked, most_open = (), 0

    def submit(self, *args, **options):
        if len(self.asked) == 3:
            self.cluster.scale(2)
            self.wait_for_workers(2)
        self.asked = (*self.asked, super().submit(_late, *args, **options))
        self.most_open = max(self.most_open, sum(not future.done() for future in self.asked))
        return self.asked[-1]


def _late(fn, *args):
    time.sleep(0.1)
    return fn(*args)


def test_a_late_worker_gets_work():
    alpha = np.linspace(0, 1, 640)
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as cluster,
        Growing(cluster) as client,
    ):
        found = ej.sweep(lambda m: 2 * m.alpha, ej.models.LotkaVolterra(), {"alpha": alpha}, client=client)
    close(found["value"], 2 * alpha, 0)
    assert client.most_open > 3 and len(client.asked) > 30


@pytest.mark.slow
def test_a_changed_global_is_used_or_refused(tmp_path, monkeypatch):
    (tmp_path / "damage.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module, scope = importlib.import_module("damage"), {"__name__": "__main__"}
    exec(MODULE, scope)
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:

        def losses(fn):
            return ej.sweep(fn, ej.models.LotkaVolterra(), {"alpha": [2.0]}, client=client)["value"].item()

        assert losses(scope["loss"]) == losses(module.loss) == 2
        scope["DAMAGE"] = module.DAMAGE = 3.0
        assert losses(scope["loss"]) == 6
        with pytest.raises(ej.InputError, match="other results"):
            losses(module.loss)
    del sys.modules["damage"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/memory.max": "4000000000", "job/step/cpu.max": "max 1"}),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "4000000000",
            },
        ),
    ],
)
def test_the_limits_of_a_container(tmp_path, monkeypatch, membership, files):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_memory_limits", machine._memory_limits.__wrapped__)
    assert machine.cores.__wrapped__() == 1 and machine.free_memory() < 4e9
