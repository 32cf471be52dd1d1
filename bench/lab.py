"""What all rows share: the programs, the inputs, the servers and the checks."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from . import servers
from .disk import fresh_disk
from .inputs import Inputs
from .shell import expect, quote, run, script

PACKAGES = (
    "time:/usr/bin/time mount:losetup e2fsprogs:mkfs.ext4 nginx-light:nginx openssh-server:sshd "
    "openssh-client:ssh curl rsync zstd pigz xz-utils:xz zip unzip b3sum"
).split()
SLOW_LINK_RATE = 50e6


@dataclass
class Settings:
    binary: Path
    data: Path
    runs: int
    scale_runs: int
    floors: bool
    members: list[int]
    entries: list[int]
    store_objects: int
    store_runs: int


class Lab:
    """Its servers start on first use, and stop with `stack`."""

    def __init__(self, settings: Settings, stack: ExitStack):
        self.settings, self._stack = settings, stack
        self.inputs = Inputs(settings.data)
        self.work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="work-", dir=settings.data)))
        self.snapdir = f"{quote(settings.binary)} --quiet"

    @cached_property
    def upstream(self) -> str:
        return f"HOME={quote(self.work)} {quote(script('upstream'))}"

    @cached_property
    def _port(self) -> int:
        return self._stack.enter_context(servers.nginx(self.work, self.settings.data))

    @cached_property
    def _slow_port(self) -> int:
        return self._stack.enter_context(servers.slow_link(self._port, SLOW_LINK_RATE))

    @cached_property
    def ssh_config(self) -> Path:
        return self._stack.enter_context(servers.sshd(self.work))

    @cached_property
    def sources(self) -> Path:
        """A disk for the stores that rows read from."""
        return self._stack.enter_context(fresh_disk(self.work))

    def url(self, file: Path, slow: bool = False) -> str:
        return f"http://{servers.HOST}:{self._slow_port if slow else self._port}/{file.name}"

    def on(self, store: Path) -> str:
        """The start of a shell command that runs snapdir on `store`."""
        return f"{self.snapdir} --store {quote(store)}"

    def pusher(self, store: Path) -> str:
        """The start of a shell command that pushes from `store` over ssh."""
        ssh = f"--ssh-config {quote(self.ssh_config)} --remote-snapdir {quote(self.settings.binary)}"
        return f"{self.on(store)} {ssh} push"

    def argv(self, store: Path, *args: object) -> list[str]:
        return [str(word) for word in (self.settings.binary, "--quiet", "--store", store, *args)]

    def ask(self, store: Path, *args: object) -> Any:
        """Runs snapdir, untimed, for its JSON result."""
        return json.loads(run(self.argv(store, "--json", *args)))

    def id_of(self, tree: Path) -> str:
        return run([str(self.settings.binary), "--quiet", "id", str(tree)])

    def check_tree(self, tree: Path, snapshot: str) -> None:
        expect(f"the ID of {tree}", self.id_of(tree), snapshot)

    def check_store(self, store: Path, snapshot: str) -> None:
        """Fails unless the snapshot is there, and every object of it hashes right."""
        run(self.argv(store, "verify", snapshot))


@contextmanager
def open_lab(settings: Settings) -> Iterator[Lab]:
    script("need", *PACKAGES)
    os.umask(0o022)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = servers.HOST
    settings.data.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        yield Lab(settings, stack)
