"""How much memory this process may use."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax
import psutil

MEMBERSHIP = Path("/proc/self/cgroup")  # Lines of `number:controllers:group`.
CGROUPS = Path("/sys/fs/cgroup")


def host_limit() -> int:
    """The machine's memory in bytes, or less if a container or a batch job sets a limit."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def default_devices() -> list[jax.Device]:
    """Those that `jax.default_device` allows."""
    chosen = jax.default_device.value  # A device, the name of a platform, or None.
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def device_limit() -> int:
    """An accelerator's memory in bytes. A CPU reports none, and has the host's."""
    statistics = default_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_limit()


def _cgroup_limits() -> Iterator[int]:
    for line in _text(MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2 has one tree for all controllers.
            yield from _limits_along(CGROUPS, group, "memory.max")
        elif "memory" in controllers.split(","):
            yield from _limits_along(CGROUPS / "memory", group, "memory.limit_in_bytes")


def _limits_along(tree: Path, group: str, name: str) -> Iterator[int]:
    """Every enclosing group's limit binds too, and a container may see its own group as the root."""
    innermost = PurePosixPath(group.lstrip("/"))
    for folder in (innermost, *innermost.parents):
        limit = _text(tree / folder / name).strip()
        if limit.isdecimal():  # It reads "max" where there is none.
            yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:  # Not Linux, or no such group.
        return ""
