"""What interruptions cost, and how a download uses its connections. A result that misses its goal fails."""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from . import servers
from .inputs import kept
from .shell import MIB, ROOT, Failure, expect, quote, run, script, sh

PACKAGES = "nginx-light:nginx zstd pigz xz-utils:xz lz4 bzip2 zip p7zip-full:7z".split()
LINK_RATE = 50e6
CONNECTION_RATE = 10e6
KILLS = 5
SMALL_FILE_BYTES = 110_000

MAX_EXTRA_BYTES = 0.10
MAX_SCRATCH_BYTES = 512 * MIB
MAX_STOP_SECONDS = 2.0
MIN_SPEEDUP = 3.5
MAX_RATE_ERROR = 0.05


@dataclass(frozen=True)
class Form:
    # Writes the file "$to" from inside the tree, whose tar is "$tar".
    recipe: str
    # The largest share of it that has no restart point, and so is kept whole in scratch space.
    unbroken: float = 0


FORMS = {
    # Without the first line, its bytes would be recognised as a tar.
    "plain": Form('echo plain | cat - "$tar" >"$to"'),
    "tar": Form('tar -cf "$to" --sort=name .'),
    "tar.gz": Form('pigz -1 <"$tar" >"$to"'),
    "tar.lz4": Form('lz4 -q <"$tar" >"$to"'),
    "tar.bz2": Form('bzip2 -1 <"$tar" >"$to"'),
    "tar.xz": Form('xz -0 -T0 --block-size 24MiB <"$tar" >"$to"'),
    "frames.tar.zst": Form('pzstd -q -1 <"$tar" >"$to"'),
    "tar.zst": Form('zstd -q -1 <"$tar" >"$to"', unbroken=1),
    "zip": Form('zip -1qr "$to" .'),
    "7z": Form('7z a -mx1 -ms=64m "$to" .', unbroken=0.5),
}


class Dataset:
    """Noise, so that every form is as large as the tree: half in one file, half in small ones around it."""

    def __init__(self, folder: Path, size: int):
        self.folder, self.size = folder, size

    def _fill(self, tree: Path) -> None:
        noise, count = random.Random(self.size), self.size // 2 // SMALL_FILE_BYTES
        for folder in "az":
            (tree / folder).mkdir(parents=True)
            for number in range(count // 2):
                (tree / folder / f"{number:05}.bin").write_bytes(noise.randbytes(SMALL_FILE_BYTES))
        with (tree / "large.bin").open("wb") as file:
            file.writelines(noise.randbytes(MIB) for _ in range(self.size // 2 // MIB))

    def tree(self) -> Path:
        return kept(self.folder, "tree", self._fill)

    def file(self, form: str) -> Path:
        tar = "" if form == "tar" else self.file("tar")
        start = f"cd {quote(self.tree())}; tar={quote(tar)}"
        return kept(
            self.folder, f"data.{form}", lambda to: sh(f"{start}; to={quote(to)}; {FORMS[form].recipe}")
        )


def _disk_bytes(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


class Trial:
    """Fetches of one file into a new store, from an nginx that counts what it sends."""

    def __init__(self, binary: Path, work: Path, file: Path, port: int):
        self.port, self.size, self.peak_scratch = port, file.stat().st_size, 0
        self._work, self._name = work, file.name
        self._snapdir = [str(binary), "--quiet", "--store", str(work / "store")]

    def sent(self) -> int:
        return sum(map(int, (self._work / "sent").read_text().split()))

    def url(self, port: int) -> str:
        return f"http://{servers.HOST}:{port}/{self._name}"

    def fetch(self, port: int, *flags: str, stop: signal.Signals | None = None, at: float = 0) -> float:
        """Runs to the end and gives the seconds. Or sends `stop` once the share `at` of the file was sent,
        and gives the seconds from then."""
        scratch, start = self._work / "scratch", time.perf_counter()
        argv = [*self._snapdir, "fetch", self.url(port), "--workdir", str(scratch), *flags]
        with subprocess.Popen(argv, stdout=subprocess.DEVNULL) as process:
            try:
                while process.poll() is None:
                    self.peak_scratch = max(self.peak_scratch, _disk_bytes(scratch))
                    if stop and self.sent() >= at * self.size:
                        start = time.perf_counter()
                        process.send_signal(stop)
                        process.wait()
                    time.sleep(0.02)
            finally:
                process.kill()
        seconds = time.perf_counter() - start
        expect("the exit code", process.returncode, {None: 0, signal.SIGINT: 130, signal.SIGKILL: -9}[stop])
        if not stop:
            expect("scratch files left", list(scratch.iterdir()), [])
        return seconds

    def check(self, snapshot: str) -> None:
        run([*self._snapdir, "verify", snapshot])


class Bench:
    def __init__(self, binary: Path, data: Dataset, forms: list[str]):
        self._binary, self._data, self._forms = binary, data, forms
        self.misses: list[str] = []

    def _id(self, form: str) -> str:
        """From the tree on disk, so that no fetch is judged by another."""
        if form != "plain":
            return run([str(self._binary), "--quiet", "id", str(self._data.tree())])
        with tempfile.TemporaryDirectory(dir=self._data.folder) as folder:
            os.chmod(folder, 0o755)
            os.link(self._data.file(form), Path(folder, self._data.file(form).name))
            return run([str(self._binary), "--quiet", "id", folder])

    @contextmanager
    def _trial(self, form: str) -> Iterator[Trial]:
        file = self._data.file(form)
        with tempfile.TemporaryDirectory(prefix="work-", dir=self._data.folder) as name:
            with servers.nginx(Path(name), self._data.folder, log=Path(name, "sent")) as port:
                trial = Trial(self._binary, Path(name), file, port)
                yield trial
            trial.check(self._id(form))

    def _judged(self, figure: str, is_met: bool, goal: str) -> str:
        if not is_met:
            self.misses.append(f"{goal}: {figure}")
        return figure if is_met else f"{figure} (missed)"

    def _scratch(self, form: str, trial: Trial) -> str:
        is_met = trial.peak_scratch < MAX_SCRATCH_BYTES + FORMS[form].unbroken * trial.size
        return self._judged(f"{trial.peak_scratch / MIB:.0f} MiB", is_met, f"scratch space of {form}")

    def kills(self) -> Iterator[list[str]]:
        yield ["Form", "More bytes", "For each kill", "Peak scratch"]
        for form in self._forms:
            with self._trial(form) as trial, servers.slow_link(trial.port, LINK_RATE) as port:
                for kill in range(1, KILLS + 1):
                    trial.fetch(port, stop=signal.SIGKILL, at=kill / (KILLS + 1))
                trial.fetch(port)
                extra = trial.sent() - trial.size
            share = extra / trial.size
            cost = self._judged(f"{share:.1%}", share <= MAX_EXTRA_BYTES, f"the cost of kills in {form}")
            yield [form, cost, f"{extra / KILLS / MIB:.1f} MiB", self._scratch(form, trial)]

    def scratch(self) -> Iterator[list[str]]:
        """With no throttle the decoder or the disk is the slower side, which is when scratch piles up."""
        yield ["Form", "Peak scratch", "Exit after Ctrl-C"]
        for form in self._forms:
            with self._trial(form) as trial:
                seconds = trial.fetch(trial.port, stop=signal.SIGINT, at=0.4)
                trial.fetch(trial.port)
            stop = self._judged(f"{seconds:.2f} s", seconds <= MAX_STOP_SECONDS, f"Ctrl-C in {form}")
            yield [form, self._scratch(form, trial), stop]

    def workers(self) -> Iterator[list[str]]:
        yield ["One worker", "Four workers", "Speed-up"]
        seconds = []
        for workers in ("1", "4"):
            with self._trial("tar") as trial, servers.slow_link(trial.port, CONNECTION_RATE, True) as port:
                seconds.append(trial.fetch(port, "--workers", workers))
        ratio = seconds[0] / seconds[1]
        speedup = self._judged(f"{ratio:.2f}", ratio >= MIN_SPEEDUP, "the speed-up of four workers")
        yield [*(f"{each:.1f} s" for each in seconds), speedup]

    def bandwidth(self) -> Iterator[list[str]]:
        yield ["`--max-bandwidth`", "Mirrors", "Measured", "Off by"]
        for megabytes, mirrors in ((20, 0), (50, 1)):
            with self._trial("tar") as trial, servers.slow_link(trial.port, LINK_RATE) as port:
                flags = ["--max-bandwidth", f"{megabytes}M", *["--mirror", trial.url(port)] * mirrors]
                seconds = trial.fetch(trial.port, *flags)
                rate = trial.sent() / seconds / 1e6
            error = rate / megabytes - 1
            off = self._judged(f"{error:+.1%}", abs(error) <= MAX_RATE_ERROR, f"the limit of {megabytes}M")
            yield [f"{megabytes}M", str(mirrors), f"{rate:.2f} MB/s", off]


ROWS = {row.__name__: row for row in (Bench.kills, Bench.scratch, Bench.workers, Bench.bandwidth)}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench-resume", description=__doc__)
    option = parser.add_argument
    option("--rows", nargs="*", choices=ROWS, default=list(ROWS), help="none only makes the inputs [all]")
    option("--forms", nargs="+", choices=FORMS, default=list(FORMS), help="for kills and scratch [all]")
    option("--binary", type=Path, default=ROOT / "target/release/snapdir", help="[target/release/snapdir]")
    option("--data", type=Path, default=ROOT / "target/bench", help="where inputs are kept [target/bench]")
    option("--mib", type=int, default=1024, help="the size of the dataset [1024]")
    args = parser.parse_args()
    if args.mib < 64:
        parser.error("--mib must be 64 or more, or a fetch ends before it can be killed")
    if args.rows and not args.binary.is_file():
        parser.error(f"there is no {args.binary}; run cargo build --release, or give --binary")
    return args


def main() -> None:
    args = _arguments()
    # So that servers are stopped and stores deleted.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    script("need", *PACKAGES)
    os.umask(0o022)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = servers.HOST
    data = Dataset(args.data.resolve() / f"resume-{args.mib}", args.mib * MIB)
    data.folder.mkdir(parents=True, exist_ok=True)
    for form in args.forms:
        data.file(form)
    bench = Bench(args.binary.resolve(), data, args.forms)
    for row in args.rows:
        print(f"\n{row}\n")
        for index, cells in enumerate(ROWS[row](bench)):
            print(
                f"| {' | '.join(cells)} |", *["|---" * len(cells) + "|"] * (index == 0), sep="\n", flush=True
            )
    if bench.misses:
        raise Failure(f"missed: {'; '.join(bench.misses)}")


if __name__ == "__main__":
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"scripts/bench-resume: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
