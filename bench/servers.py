"""nginx, sshd and a slow link, all on loopback."""

import socket
import socketserver
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .shell import Failure, run

HOST = "127.0.0.1"
SSH_ALIAS = "lab"


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def _daemon(argv: list[str], port: int, log: Path) -> Iterator[None]:
    with log.open("w") as out, subprocess.Popen(argv, stdout=out, stderr=out) as process:
        try:
            deadline = time.monotonic() + 10
            while True:
                with suppress(ConnectionRefusedError), socket.create_connection((HOST, port)):
                    break
                if process.poll() is not None or time.monotonic() > deadline:
                    raise Failure(f"{argv[0]} did not start: {log.read_text()}")
                time.sleep(0.02)
            yield
        finally:
            process.terminate()


@contextmanager
def nginx(work: Path, root: Path, log: Path | None = None) -> Iterator[int]:
    """Serves `root`, and gives the port. `log` gets the bytes sent of each response, one a line."""
    port, config = _free_port(), work / "nginx.conf"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config.write_text(
        f"""daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            log_format sent $body_bytes_sent; access_log {f'"{log}" sent' if log else "off"};
            sendfile on; {" ".join(f"{kind}_temp_path nginx.tmp;" for kind in kinds)}
            server {{ listen {HOST}:{port}; root "{root}"; default_type application/octet-stream; }}
        }}"""
    )
    with _daemon(["nginx", "-e", "stderr", "-p", str(work), "-c", str(config)], port, work / "nginx.log"):
        yield port


@contextmanager
def sshd(work: Path) -> Iterator[Path]:
    """Gives a client configuration in which `SSH_ALIAS` logs in here, with throwaway keys."""
    port, server, client = _free_port(), work / "sshd_config", work / "ssh_config"
    Path("/run/sshd").mkdir(exist_ok=True)
    for key in ("host_key", "user_key"):
        run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", str(work / key)])
    (work / "known_hosts").write_text(f"[{HOST}]:{port} {(work / 'host_key.pub').read_text()}")
    server.write_text(
        f"""ListenAddress {HOST}:{port}
        HostKey "{work}/host_key"
        AuthorizedKeysFile "{work}/user_key.pub"
        AuthenticationMethods publickey
        PidFile none
        StrictModes no
        UsePAM no
        PermitUserRC no
        SetEnv "HOME={work}"
        """
    )
    client.write_text(
        f"""Host {SSH_ALIAS}
        HostName {HOST}
        Port {port}
        IdentityFile "{work}/user_key"
        IdentityAgent none
        UserKnownHostsFile "{work}/known_hosts"
        BatchMode yes
        """
    )
    with _daemon(["/usr/sbin/sshd", "-D", "-e", "-f", str(server)], port, work / "sshd.log"):
        yield client


class _Link:
    """A wire that all connections share. nginx limits each by itself, which parallel ranges get round."""

    # An idle wire saves up no more than a sleep may overshoot by.
    SLACK = 0.005

    def __init__(self, bytes_per_second: float):
        self._rate, self._free_at, self._lock = bytes_per_second, 0.0, threading.Lock()

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(256 << 10):
                with self._lock:
                    now = time.monotonic()
                    self._free_at = max(self._free_at, now - self.SLACK) + len(data) / self._rate
                    wait = self._free_at - now
                time.sleep(max(wait, 0))
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@contextmanager
def slow_link(to_port: int, bytes_per_second: float, each: bool = False) -> Iterator[int]:
    """Gives a port that leads to `to_port` at this rate: for all connections together, or for `each`."""
    up, down = _Link(bytes_per_second), _Link(bytes_per_second)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with socket.create_connection((HOST, to_port)) as server:
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=up.carry, args=(self.request, server), daemon=True).start()
                (_Link(bytes_per_second) if each else down).carry(server, self.request)

    with socketserver.ThreadingTCPServer((HOST, 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay.server_address[1]
        finally:
            relay.shutdown()
