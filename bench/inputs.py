"""The inputs. Each is made on first use and kept in the data folder; one that is there is taken as it is."""

import random
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .shell import GIB, MIB, bash, expect, quote, run, script, sh

DEBIAN_LINUX = Path("/usr/src/linux-source-6.1.tar.xz")
SMALL_FILE_BYTES = 100
_END_OF_TAR = bytes(1024)


def small_files(numbers: Iterable[int]) -> Iterator[bytes]:
    """A tar with a small file of its own content for each number, 1,000 to a folder."""
    # tarfile takes minutes for millions of headers, so only the name and the checksum are filled in.
    blank = tarfile.TarInfo("")
    blank.size = SMALL_FILE_BYTES
    header = blank.tobuf(tarfile.USTAR_FORMAT)
    checksum = int(header[148:154], 8)
    for number in numbers:
        name = b"data/%06d/sample-%09d.txt" % (number // 1000, number)
        content = (b"%09d\n" % number) * (SMALL_FILE_BYTES // 10)
        sealed = b"%s%06o%s" % (header[100:148], checksum + sum(name), header[154:])
        yield name.ljust(100, b"\0") + sealed + content.ljust(512, b"\0")
    yield _END_OF_TAR


def _member_content(gib: int) -> Iterator[bytes]:
    """It packs 32 to 1, so the download is long but fits on the disk. It has no zeros to make holes of."""
    noise = random.Random(gib)
    common = noise.randbytes(MIB // 4 - MIB // 128)
    for _ in range(gib * 4096):
        yield noise.randbytes(MIB // 128) + common


def _member_tar(gib: int) -> Iterator[bytes]:
    member = tarfile.TarInfo("member")
    member.size = gib * GIB
    yield member.tobuf(tarfile.GNU_FORMAT)
    yield from _member_content(gib)
    yield _END_OF_TAR


def _feed(pieces: Iterable[bytes], command: str) -> None:
    with subprocess.Popen(bash(command), stdin=subprocess.PIPE, bufsize=MIB) as process:
        assert process.stdin
        process.stdin.writelines(pieces)
    expect(f"the exit code of {command}", process.returncode, 0)


def _noise_tree(tree: Path, files: int, size: int) -> None:
    noise = random.Random(files)
    for number in range(files):
        path = tree / f"{number // 1000:02}" / f"{number:05}.bin"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(noise.randbytes(min(MIB, size - at)) for at in range(0, size, MIB))


def kept(folder: Path, name: str, make: Callable[[Path], object]) -> Path:
    """An input that `make` writes once. It gets its name only when it is whole."""
    path, part = folder / name, folder / f"unfinished-{name}"
    if not path.exists():
        print(f"making {path}", file=sys.stderr)
        run(["rm", "-rf", str(part)])
        make(part)
        part.rename(path)
    return path


class Inputs:
    def __init__(self, folder: Path):
        self.folder = folder

    def get(self, name: str) -> Path:
        """A tree or an archive. The tree of an archive is made with it, to give the right ID."""
        tree = self.tree(name.partition(".")[0])
        return tree if name == tree.name else self.archive(name)

    def tree(self, name: str) -> Path:
        """`linux`, as GNU tar extracts it, `images` or `shards`."""
        if name == "linux":
            return kept(self.folder, name, self._extract_linux)
        files, size = {"images": (10_000, 110_000), "shards": (4, 256 * MIB)}[name]
        return kept(self.folder, name, lambda to: _noise_tree(to, files, size))

    def _extract_linux(self, to: Path) -> None:
        sh(f"mkdir {quote(to)}; tar -xpf {quote(self.archive('linux.tar'))} -C {quote(to)}")

    def archive(self, name: str) -> Path:
        """The name of a tree with `.tar`, `.tar.zst`, `.tar.gz` or `.zip` after it, or `linux.tar.xz`."""
        return kept(self.folder, name, lambda to: self._pack(name, to))

    def _pack(self, name: str, to: Path) -> None:
        tree, _, form = name.partition(".")
        if name == "linux.tar.xz":
            script("need", f"linux-source-6.1:{DEBIAN_LINUX}")
            shutil.copyfile(DEBIAN_LINUX, to)
        elif name == "linux.tar":
            sh(f"xz -T0 -dc {quote(self.archive('linux.tar.xz'))} >{quote(to)}")
        elif form == "tar":
            sh(f"tar -cf {quote(to)} --sort=name -C {quote(self.tree(tree))} .")
        elif form == "zip":
            sh(f"cd {quote(self.tree(tree))}; zip -qry {quote(to)} .")
        else:
            packer = {"tar.zst": "zstd -qc", "tar.gz": "pigz -nc"}[form]
            sh(f"{packer} {quote(self.archive(f'{tree}.tar'))} >{quote(to)}")

    def entries(self, count: int) -> Path:
        """An archive of this many `small_files`."""
        tar = small_files(range(count))
        return kept(self.folder, f"entries-{count}.tar.zst", lambda to: _feed(tar, f"zstd -q >{quote(to)}"))

    def member(self, gib: int) -> tuple[Path, str]:
        """An archive of one large file, and its ID as the manifest's specification and b3sum give it."""
        name, size = f"member-{gib}", gib * GIB
        archive = kept(
            self.folder, f"{name}.tar.zst", lambda to: _feed(_member_tar(gib), f"zstd -q >{quote(to)}")
        )
        b3sum = "b3sum --no-names"
        digest = kept(
            self.folder, f"{name}.b3", lambda to: _feed(_member_content(gib), f"{b3sum} >{quote(to)}")
        )
        file = digest.read_text().strip()
        root = run(bash(b3sum), file.encode())
        return archive, run(bash(b3sum), f"D 755 {root} {size} ./\nF 644 {file} {size} ./member\n".encode())
