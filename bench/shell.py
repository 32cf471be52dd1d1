"""Runs commands, and measures them."""

import os
import shlex
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

ROOT = Path(__file__).resolve().parent.parent
MIB = 1 << 20
GIB = 1 << 30


class Failure(Exception):
    """A command failed or gave a wrong result, so its time means nothing."""


class Sample(TypedDict):
    """One timed run."""

    seconds: float
    # Of the whole machine, since the far end of ssh and the kernel's write-back are part of the work.
    cpu_seconds: float
    # The resident size of the largest process that the command started.
    peak_bytes: int


@dataclass
class Timed:
    sample: Sample
    stdout: str


def quote(word: object) -> str:
    return shlex.quote(str(word))


def bash(script: str) -> list[str]:
    return ["bash", "-e", "-o", "pipefail", "-c", script]


def run(argv: list[str], stdin: bytes = b"") -> str:
    done = subprocess.run(argv, input=stdin, capture_output=True)
    if done.returncode != 0:
        said = done.stderr.decode(errors="replace")[-2000:]
        raise Failure(f"exit {done.returncode} from {shlex.join(argv)}\n{said}")
    return done.stdout.decode(errors="replace").strip()


def sh(script: str) -> str:
    return run(bash(script))


def script(name: str, *args: str) -> str:
    """Runs one of the project's scripts, with its messages shown."""
    done = subprocess.run([ROOT / "scripts" / name, *args], stdout=subprocess.PIPE, text=True)
    if done.returncode != 0:
        raise Failure(f"scripts/{name} failed")
    return done.stdout.strip()


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what}: expected {wanted}, found {found}")


def _busy_seconds() -> float:
    with open("/proc/stat") as stat:
        user, nice, system, _idle, _iowait, irq, softirq = map(int, stat.readline().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def timed(argv: list[str]) -> Timed:
    # A child's peak starts at its parent's size, so GNU time, which is tiny, has to be the parent.
    with tempfile.NamedTemporaryFile("r") as peak:
        busy, start = _busy_seconds(), time.perf_counter()
        stdout = run(["/usr/bin/time", "-f", "%M", "-o", peak.name, *argv])
        seconds, busy = time.perf_counter() - start, _busy_seconds() - busy
        peak_bytes = int(peak.read()) * 1024
    return Timed(Sample(seconds=round(seconds, 4), cpu_seconds=round(busy, 2), peak_bytes=peak_bytes), stdout)


def timed_until_durable(command: str, disk: Path) -> Timed:
    return timed(bash(f"{command}\nsync -f {quote(disk)}"))
