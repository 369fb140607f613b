"""Network namespaces as hosts, and the programs that run on them.

No namespace has a name and every program dies with this process, so even SIGKILL leaves neither behind.
"""

import ctypes
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from workbench import Command

CLONE_NEWUSER = 0x1000_0000
CLONE_NEWNET = 0x4000_0000
LIBC = ctypes.CDLL(None, use_errno=True)
STOP_PATIENCE_SECONDS = 5


def checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def isolate() -> None:
    """Leaves the machine's network for good, so that nothing started from now on can reach it."""
    user, group = os.geteuid(), os.getegid()
    try:
        if user:
            checked(LIBC.unshare(CLONE_NEWUSER))
            for file, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
                Path("/proc/self", file).write_text(text)
        checked(LIBC.unshare(CLONE_NEWNET))
    except OSError as cause:
        advice = "Run this as root, or allow unprivileged user namespaces."
        raise SystemExit(f"cannot make network namespaces: {cause.strerror}. {advice}") from None


def current_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def returning() -> Iterator[None]:
    home = current_namespace()
    try:
        yield
    finally:
        checked(LIBC.setns(home, CLONE_NEWNET))
        os.close(home)


def wait_for(holds: Callable[[], bool], what: str, every_seconds: float = 0.1, patience_seconds: float = 300) -> None:
    deadline = time.monotonic() + patience_seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(every_seconds)


@dataclass(frozen=True)
class Program:
    process: subprocess.Popen[bytes]
    log: Path

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def failure(self) -> SystemExit:
        return SystemExit(f"{self.log.stem} ended with status {self.process.returncode}:\n{self.output()[-4000:]}")

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise self.failure()

    def check_not_failed(self) -> None:
        if self.process.poll():
            raise self.failure()

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(STOP_PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.process.kill()
            self.process.wait()


@contextmanager
def started(
    command: Command,
    folder: Path,
    log: Path,
    host: "Host",
    environment: Mapping[str, str] | None = None,
    files: Sequence[int] = (),
) -> Iterator[Program]:
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as output, host.entered():
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *command],
            cwd=folder,
            env={"PATH": os.environ["PATH"], "HOME": str(folder), "TMPDIR": str(folder), **(environment or {})},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=files,
        )
    program = Program(process, log)
    try:
        yield program
    finally:
        program.stop()


@dataclass(frozen=True)
class Host:
    """It has one address, and a route only to each host that it is joined to."""

    name: str
    address: str
    namespace: int

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets, devices and processes that this thread makes meanwhile stay on this host."""
        with returning():
            checked(LIBC.setns(self.namespace, CLONE_NEWNET))
            yield

    def socket(self, kind: socket.SocketKind) -> socket.socket:
        with self.entered():
            return socket.socket(socket.AF_INET, kind)

    def configure(self, command: str, files: Sequence[int] = ()) -> None:
        with self.entered():
            subprocess.run(command.split(), check=True, pass_fds=files)

    def route_to(self, other: "Host") -> None:
        """A device is named after the host at its other end."""
        # With no IPv6 address the kernel sends nothing of its own, which would count as ours.
        if Path("/proc/sys/net/ipv6").exists():
            self.configure(f"ip link set dev {other.name} addrgenmode none")
        self.configure(f"ip link set dev {other.name} mtu 1500 txqueuelen 10000 up")
        self.configure(f"ip route add {other.address} dev {other.name} src {self.address}")


@contextmanager
def new_host(name: str, number: int) -> Iterator[Host]:
    with returning():
        checked(LIBC.unshare(CLONE_NEWNET))
        host = Host(name, f"10.77.0.{number}", current_namespace())
    try:
        host.configure("ip link set dev lo up")
        host.configure(f"ip address add {host.address}/32 dev lo")
        yield host
    finally:
        os.close(host.namespace)


def join_directly(one: Host, other: Host) -> None:
    peer = f"peer name {one.name} netns /proc/self/fd/{other.namespace}"
    one.configure(f"ip link add name {other.name} type veth {peer}", [other.namespace])
    one.route_to(other)
    other.route_to(one)
