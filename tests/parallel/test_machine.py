"""The memory to be had, under Linux's control groups as containers and schedulers set them up."""

from types import SimpleNamespace

import psutil
import pytest

from jaxepi.parallel.machine import free_memory

AVAILABLE = 10_000


def version_1(folder, limit, usage, cached=0):
    stat = f"inactive_file 1\ntotal_active_file {cached}\ntotal_inactive_file {2 * cached}\n"
    files = {"limit_in_bytes": limit, "usage_in_bytes": usage, "stat": stat}
    return {f"memory/{folder}/memory.{name}": text for name, text in files.items()}


def version_2(folder, limit, usage, cached=0):
    stat = f"anon 7\nfile 9999\nactive_file {cached}\ninactive_file {2 * cached}\n"
    files = {"max": limit, "current": usage, "stat": stat}
    return {f"./{folder}/memory.{name}": text for name, text in files.items()}


LAYOUTS = {
    "not Linux": (None, {}, AVAILABLE),
    "no limit, version 2": ("0::/a", version_2("a", "max", 500), AVAILABLE),
    "no limit, version 1": ("4:memory:/a", version_1("a", 2**63 - 4096, 500), AVAILABLE),
    "a container, version 2": ("0::/", version_2("", 900, 500, cached=100), 700),
    "a container, version 1": ("4:memory:/docker/x", version_1("", 900, 500, cached=100), 700),
    "both versions": (
        "5:cpu,cpuacct:/other\n4:blkio,memory:/a:b\n1:name=systemd:/other\n0::/",
        version_1("a:b", 900, 500) | version_1("other", 10, 0),
        400,
    ),
    "a job that other steps have filled": (
        "0::/job/step/task",
        version_2("job", 900, 800)
        | version_2("job/step", 600, 50)
        | version_2("job/step/task", "max", 50),
        100,
    ),
    "a limit alone": ("0::/", {"memory.max": 900}, 900),
    "over the limit": ("0::/", version_2("", 900, 950), 0),
}


@pytest.mark.parametrize(("listing", "files", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_tightest_limit_counts_less_what_is_in_use(
    listing, files, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=AVAILABLE))
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": listing} if listing else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}".rstrip() + "\n")
    assert free_memory(tmp_path) == expected
