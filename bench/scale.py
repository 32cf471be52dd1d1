"""The rows that measure snapdir against itself, as its inputs and its store grow."""

import json
import tempfile
from pathlib import Path
from typing import Any

from .disk import fresh_disk
from .inputs import SMALL_FILE_BYTES, small_files
from .lab import Lab
from .results import Series, record
from .servers import SSH_ALIAS
from .shell import GIB, expect, quote, run, sh, timed, timed_until_durable

# A small command takes milliseconds, so its median needs many runs.
SMALL_RUNS = 21
SMALL_ARCHIVE_FILES = 100
EMPTY_STORE = "empty"


def memory_inputs(lab: Lab) -> dict[str, tuple[Path, str]]:
    """Archives with their IDs, by label."""
    linux = lab.inputs.archive("linux.tar.zst"), lab.id_of(lab.inputs.tree("linux"))
    members = {f"one file of {gib} GiB": lab.inputs.member(gib) for gib in lab.settings.members}
    return {"the Linux tree": linux, **members}


def memory(lab: Lab) -> Series:
    """Fetches the Linux tree and single large files. Labels name the input."""
    inputs = memory_inputs(lab)
    series: Series = {}
    for _ in range(lab.settings.scale_runs):
        for label, (archive, snapshot) in inputs.items():
            with fresh_disk(lab.work, (16 + 2 * max(lab.settings.members)) * GIB) as disk:
                done = timed(lab.argv(disk / "store", "fetch", lab.url(archive)))
            expect(f"the ID of {archive}", done.stdout, snapshot)
            record(series, label, done.sample)
    return series


def entries(lab: Lab) -> Series:
    """Takes archives of more and more files through five commands. Labels are `COMMAND FILES`."""
    series: Series = {}
    for _ in range(lab.settings.scale_runs):
        for count in lab.settings.entries:
            # ext4 makes an inode for every 16 KiB.
            with fresh_disk(lab.work, 16 * GIB + count * (20 << 10)) as disk:
                _five_commands(lab, disk, count, series)
    return series


def _five_commands(lab: Lab, disk: Path, count: int, series: Series) -> None:
    store, far, tree, url = disk / "store", disk / "far", disk / "tree", lab.url(lab.inputs.entries(count))

    def measure(name: str, command: str) -> Any:
        sh(f"sync -f {quote(disk)}")
        done = timed_until_durable(f"{command} --json", disk)
        record(series, f"{name} {count}", done.sample)
        return json.loads(done.stdout)

    fetched = measure("fetch", f"{lab.on(store)} fetch {url}")
    expect("files and bytes fetched", (fetched["files"], fetched["size"]), (count, count * SMALL_FILE_BYTES))
    snapshot = fetched["id"]

    pushed = measure("push", f"{lab.pusher(store)} {snapshot} {quote(f'{SSH_ALIAS}:{far}')}")
    expect("objects pushed", pushed["objects"], count)
    expect("objects verified", measure("verify", f"{lab.on(far)} verify {snapshot}")["objects"], count)

    measure("checkout", f"{lab.on(store)} checkout {snapshot} {quote(tree)}")
    lab.check_tree(tree, snapshot)

    # With every other object gone, gc has to rewrite every segment.
    half = lab.ask(store, "fetch", url, "--exclude", "*[13579].txt")["id"]
    lab.ask(store, "rm", snapshot)
    expect("objects freed", measure("gc", f"{lab.on(store)} gc --older-than 0")["freed_objects"], count // 2)
    lab.check_store(store, half)


def big_store(lab: Lab) -> Series:
    """Times small commands in an empty store and a full one. Labels are `COMMAND, STORE`."""
    runs, each = lab.settings.store_runs, lab.settings.store_objects // lab.settings.store_runs
    unused = runs * each
    series: Series = {}
    with fresh_disk(lab.work) as disk, tempfile.NamedTemporaryFile(
        dir=lab.inputs.folder, suffix=".tar"
    ) as tar:

        def add(store: Path, first: int, count: int) -> str:
            return run(lab.argv(store, "fetch", "-"), b"".join(small_files(range(first, first + count))))

        # The snapshot that `cat` reads is the store's oldest, so it ends up in the largest index.
        full, path = disk / "full", f"data/{unused // 1000:06}/sample-{unused:09}.txt"
        oldest = add(full, unused, SMALL_ARCHIVE_FILES)
        for number in range(runs):
            add(full, number * each, each)
        expect("objects in the store", lab.ask(full, "verify")["objects"], unused + SMALL_ARCHIVE_FILES)

        for turn in range(1, SMALL_RUNS + 1):
            empty, first = disk / f"empty-{turn}", unused + turn * SMALL_ARCHIVE_FILES
            add(empty, unused, SMALL_ARCHIVE_FILES)
            snapshot = add(disk / "reference", first, SMALL_ARCHIVE_FILES)
            Path(tar.name).write_bytes(b"".join(small_files(range(first, first + SMALL_ARCHIVE_FILES))))
            url = f"{lab.url(Path(tar.name))}?turn={turn}"
            sh(f"sync -f {quote(disk)}")
            stores = [(EMPTY_STORE, empty), (f"{unused:,} objects from {runs:,} runs", full)]
            for label, store in stores[:: 1 if turn % 2 else -1]:
                shown = timed(lab.argv(store, "cat", oldest, path))
                expect("the file", shown.stdout.split(), [f"{unused:09}"] * (SMALL_FILE_BYTES // 10))
                fetched = timed(lab.argv(store, "fetch", url))
                expect("the ID", fetched.stdout, snapshot)
                series.setdefault(f"cat, {label}", []).append(shown.sample)
                series.setdefault(f"fetch, {label}", []).append(fetched.sample)
    return series


ROWS = {"memory": memory, "entries": entries, "big-store": big_store}
