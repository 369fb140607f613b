"""The two networks that the cases run on."""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .hosts import Host, join_directly, new_host
from .link import Link, slow_link
from .relay import Shape
from .s3 import Folder, Store, s3_server, wait_for_writes

SOURCE_BITS_PER_SECOND = 10_000_000


@dataclass(frozen=True)
class Site:
    """What one run of one program has to itself: new buckets, under their remotes' names, and two folders."""

    source: Folder
    destinations: dict[str, Folder]
    scratch: Path
    logs: Path
    link: Link | None

    def replicas(self) -> dict[str, Folder]:
        return {"near": self.source, **self.destinations}


@dataclass(frozen=True)
class Rig:
    source: Store
    destination: Store
    # Where programs can run. Each of these reaches both stores.
    hosts: list[Host]
    link: Link | None
    description: dict[str, object]
    scratch: Path
    logs: Path
    runs: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    def new_site(self, label: str, destinations: int) -> Site:
        run = next(self.runs)
        names = ["far"] if destinations == 1 else [f"far{number + 1}" for number in range(destinations)]
        folders = {name: self.destination.new_bucket(f"{name}-{run}") for name in names}
        scratch = self.scratch / str(run)
        scratch.mkdir()
        logs = self.logs / f"{run}-{label.replace(' ', '-').replace(',', '')}"
        return Site(self.source.new_bucket(f"near-{run}"), folders, scratch, logs, self.link)


@contextmanager
def two_stores(source: Host, destination: Host, logs: Path) -> Iterator[tuple[Store, Store, Path]]:
    with (
        tempfile.TemporaryDirectory(prefix="wide-area-") as scratch,
        s3_server(source, Path(scratch, source.name), logs) as one,
        s3_server(destination, Path(scratch, destination.name), logs) as other,
    ):
        wait_for_writes(one, other)
        yield one, other, Path(scratch)


@contextmanager
def bare_regions(shape: Shape, logs: Path) -> Iterator[Link]:
    with new_host("near", 1) as near, new_host("far", 2) as far, slow_link(near, far, shape, logs) as link:
        yield link


@contextmanager
def two_regions(shape: Shape, logs: Path) -> Iterator[Rig]:
    with bare_regions(shape, logs) as link, two_stores(link.near, link.far, logs) as (source, destination, scratch):
        yield Rig(source, destination, [link.near, link.far], link, asdict(shape), scratch, logs)


@contextmanager
def slow_source(logs: Path) -> Iterator[Rig]:
    """Three hosts, to each of which the source sends slowly. Every other link is as fast as the machine."""
    with ExitStack() as stack:
        names = ["source", "destination", "first", "second", "third"]
        origin, goal, *hosts = [stack.enter_context(new_host(name, number)) for number, name in enumerate(names, 1)]
        for one, other in itertools.combinations([goal, *hosts], 2):
            join_directly(one, other)
        for host in hosts:
            join_directly(origin, host)
            limit = f"rate {SOURCE_BITS_PER_SECOND}bit burst 16kb latency 100ms"
            origin.configure(f"tc qdisc add dev {host.name} root tbf {limit}")
        source, destination, scratch = stack.enter_context(two_stores(origin, goal, logs))
        description: dict[str, object] = {"bits_per_second_from_source_to_each_proxy": SOURCE_BITS_PER_SECOND}
        yield Rig(source, destination, hosts, None, description, scratch, logs)
