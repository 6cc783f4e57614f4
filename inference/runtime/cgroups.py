"""The limits that Linux sets on a container or a batch job, of which psutil knows nothing."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def memory_limits() -> list[float]:
    """In bytes."""
    files = ("memory.max", "memory.limit_in_bytes")
    found = (_numbers(folder / name) for folder in _folders("memory") for name in files)
    return [numbers[0] for numbers in found if numbers]


def cpu_quotas() -> list[float]:
    """In cores."""
    found = (
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return [pair[0] / pair[1] for pair in found if len(pair) == 2]


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's group and of each group above it, since all their limits bind."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2, or 1
                group = PurePosixPath(path.lstrip("/"))
                yield from (_ROOT / controllers / one for one in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Empty if the file is absent or sets no limit, which is written as max or -1."""
    try:
        numbers = list(map(int, path.read_text().split()))
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []
