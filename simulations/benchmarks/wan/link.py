"""Joins two hosts through the relay, and checks that the link is what it claims to be."""

import fcntl
import json
import os
import socket
import statistics
import struct
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from . import relay
from .hosts import Host, Program, started
from .relay import Shape

TUNSETIFF = 0x400454CA
IFF_TUN = 0x0001
IFF_NO_PI = 0x1000
COUNTERS = struct.Struct("QQ")
PROBE_PORT = 7
PROBE_BYTES = 8_000_000
PROBE_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Link:
    near: Host
    far: Host
    shape: Shape
    relay: Program
    counters_file: int

    def carried_bytes(self) -> tuple[int, int]:
        """From near to far, and back."""
        self.relay.check_running()
        out, back = COUNTERS.unpack(os.pread(self.counters_file, COUNTERS.size, 0))
        return out, back

    def drain(self) -> None:
        """The kernel goes on sending what a stopped program had written."""
        before = None
        while before != (before := self.carried_bytes()):
            time.sleep(3 * self.shape.round_trip_seconds)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.relay.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def tun(host: Host, towards: Host) -> Iterator[int]:
    try:
        with host.entered():
            device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    except OSError as cause:
        raise SystemExit(f"cannot open /dev/net/tun: {cause.strerror}. Run this as root, or allow its use.") from None
    try:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", towards.name.encode(), IFF_TUN | IFF_NO_PI))
        host.route_to(towards)
        yield device
    finally:
        os.close(device)


@contextmanager
def slow_link(near: Host, far: Host, shape: Shape, logs: Path) -> Iterator[Link]:
    with ExitStack() as stack:
        counters = os.memfd_create("counters")
        stack.callback(os.close, counters)
        os.ftruncate(counters, COUNTERS.size)
        files = [stack.enter_context(tun(near, far)), stack.enter_context(tun(far, near)), counters]
        command = [sys.executable, "-I", relay.__file__, *map(str, files), json.dumps(asdict(shape))]
        program = stack.enter_context(started(command, Path("/"), logs / "relay.log", near, files=files))
        yield Link(near, far, shape, program, counters)


@dataclass(frozen=True)
class Validation:
    echo_seconds: float
    tcp_bits_per_second: float
    relay_share_of_core: float


def echo_seconds(link: Link) -> float:
    times = []
    with link.near.socket(socket.SOCK_DGRAM) as asker, link.far.socket(socket.SOCK_DGRAM) as answerer:
        answerer.bind((link.far.address, PROBE_PORT))
        for end in (asker, answerer):
            end.settimeout(PROBE_PATIENCE_SECONDS)
        for _ in range(5):
            start = time.monotonic()
            asker.sendto(bytes(56), answerer.getsockname())
            answerer.sendto(*answerer.recvfrom(100))
            asker.recv(100)
            times.append(time.monotonic() - start)
    return statistics.median(times)


def tcp_bits_per_second(link: Link) -> float:
    """Over the second half of a transfer, when slow start and the repair of its losses are over."""
    with link.far.socket(socket.SOCK_STREAM) as listener, link.near.socket(socket.SOCK_STREAM) as sender:
        listener.bind((link.far.address, PROBE_PORT))
        listener.listen()
        sender.settimeout(PROBE_PATIENCE_SECONDS)
        sender.connect(listener.getsockname())
        with ThreadPoolExecutor() as pool, listener.accept()[0] as receiver:
            receiver.settimeout(PROBE_PATIENCE_SECONDS)
            pool.submit(sender.sendall, bytes(PROBE_BYTES))
            received, marks = 0, []
            for goal in (PROBE_BYTES // 2, PROBE_BYTES):
                while received < goal:
                    received += len(receiver.recv(PROBE_BYTES))
                marks.append((received, time.monotonic()))
    (first_bytes, start), (last_bytes, end) = marks
    return (last_bytes - first_bytes) * 8 / (end - start)


def validate(link: Link) -> Validation:
    echo = echo_seconds(link)
    start, cpu_before = time.monotonic(), link.cpu_seconds()
    rate = tcp_bits_per_second(link)
    return Validation(echo, rate, (link.cpu_seconds() - cpu_before) / (time.monotonic() - start))
