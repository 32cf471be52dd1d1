"""Freshly formatted file systems, so that no run inherits the state that another left."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .shell import GIB, run


@contextmanager
def fresh_disk(work: Path, size: int = 16 * GIB) -> Iterator[Path]:
    """Mounts a new ext4 on a sparse image in `work`, and throws it away afterwards."""
    with ExitStack() as undo:
        mount = Path(tempfile.mkdtemp(prefix="disk-", dir=work))
        undo.callback(mount.rmdir)
        image = mount.with_suffix(".img")
        undo.callback(image.unlink, missing_ok=True)
        with image.open("wb") as file:
            file.truncate(size)
        # Without direct I/O a write would end in the host's page cache, not on the disk.
        device = run(["losetup", "--find", "--show", "--direct-io=on", str(image)])
        undo.callback(run, ["losetup", "--detach", device])
        run(["mkfs.ext4", "-q", "-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1", device])
        # The image reads as zeros already; zeroing inode tables in the background would disturb the run.
        run(["mount", "-o", "noinit_itable", device, str(mount)])
        undo.callback(run, ["umount", str(mount)])
        # The host is still freeing the last image.
        run(["sync", "-f", str(mount), str(work)])
        yield mount
