"""The Linux control groups of this process, by which a container or a batch job sets its limits."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def folders(controller: str) -> Iterator[Path]:
    """Of the process's group and of each above it, any of which may set a limit. In version 2 the controller is ""."""
    path = "/"
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if controller in controllers.split(","):
                path = own
    group = PurePosixPath(path.lstrip("/"))
    return (_GROUPS / controller / level for level in (group, *group.parents))


def processor_quotas() -> Iterator[float]:
    """Each limit on processor time, in cores."""
    for controller, files in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        for folder in folders(controller):
            with suppress(OSError, ValueError):  # no such group here, or the limit is "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                if quota > 0:
                    yield quota / period
