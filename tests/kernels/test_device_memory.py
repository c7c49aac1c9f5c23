import pytest

from jaxmoo_kernels import device_memory
from jaxmoo_kernels.device_memory import Memory, host_memory, working_set

MIB = 2**20
HOST = {"proc/meminfo": "MemTotal: 999999 kB\nMemAvailable:   512000 kB\n"}


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/pod/job\n",
            "sys/fs/cgroup/pod/job/memory.max": "max\n",
            "sys/fs/cgroup/pod/memory.max": f"{300 * MIB}\n",
            "sys/fs/cgroup/pod/memory.stat": f"file 999\nanon_thp 5\nanon {100 * MIB}\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{300 * MIB}\n",
            "sys/fs/cgroup/memory/memory.stat": f"total_rss_huge 5\ntotal_rss {100 * MIB}\n",
        },
    ],
    ids=["v2, limited above the group", "v1, mounted at the group"],
)
def test_a_containers_limit_counts(files, tmp_path):
    for name, text in (HOST | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path) == (300 * MIB, 200 * MIB)
    (tmp_path / "proc/self/cgroup").unlink()
    assert host_memory(tmp_path).available == 500 * MIB


def test_without_those_files_all_of_the_machines_memory_is_available(tmp_path):
    import psutil

    assert host_memory(tmp_path) == (psutil.virtual_memory().total,) * 2


@pytest.mark.parametrize(("total", "expected"), [(64 * 1024, 1024), (1024, 256)])
def test_the_working_set_ignores_what_is_free(total, expected, monkeypatch):
    monkeypatch.setattr(device_memory, "_own_memory", lambda: None)
    for available in (total * MIB, MIB):
        memory = Memory(total * MIB, available)
        monkeypatch.setattr(device_memory, "host_memory", lambda memory=memory: memory)
        assert working_set() == expected * MIB
