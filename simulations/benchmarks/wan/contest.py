"""Gives the same work to each program in turn, each time with new buckets and a new start."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from .data import Files, random_bytes
from .hosts import Host
from .ours import service
from .peers import Tuning, rclone
from .results import Runs
from .rigs import Rig, Site
from .stopwatch import Mover, Sample, deliver, wait_while_checking

Start = Callable[[Site], AbstractContextManager[Mover]]


@dataclass(frozen=True)
class Settings:
    binary: Path
    repeat: int
    ours_only: bool
    server_region: str
    logs: Path


@dataclass(frozen=True)
class Work:
    change: Files
    before: Files = field(default_factory=dict)
    destinations: int = 1
    # A transfer that is under way, and not timed, when the change is made.
    background: Files = field(default_factory=dict)

    def sizes(self) -> dict[str, int]:
        parts = {"bytes": self.change, "earlier_bytes": self.before, "background_bytes": self.background}
        totals = {name: sum(map(len, files.values())) for name, files in parts.items()}
        return {"files": len(self.change), **totals, "destinations": self.destinations}

    def perform(self, site: Site, mover: Mover) -> Sample:
        deliver(site, mover, {"warm-up": random_bytes(1000, seed=0)})
        mover.begin_with(self.before)
        if self.background:
            self.fill_link(site, mover)
        return deliver(site, mover, self.change)

    def fill_link(self, site: Site, mover: Mover) -> None:
        """Returns a fifth of the way through, when windows and queues are as full as they will get."""
        link = site.link
        assert link is not None
        goal = link.carried_bytes()[0] + self.sizes()["background_bytes"] // 5
        site.source.write(self.background)
        mover.tell(self.background)
        wait_while_checking(mover, lambda: link.carried_bytes()[0] >= goal, "the large transfer to get going")


@dataclass(frozen=True)
class Contest:
    settings: Settings
    rig: Rig
    work: Work

    def run(self, label: str, flags: str, start: Start) -> Runs:
        samples = []
        for _ in range(self.settings.repeat):
            site = self.rig.new_site(label, self.work.destinations)
            if site.link:
                site.link.drain()
            with start(site) as mover:
                sample = self.work.perform(site, mover)
            traffic = f", {sample.bytes_out:,} bytes out and {sample.bytes_back:,} back" if site.link else ""
            serving = f", served by {' '.join(sample.placement)}" if sample.placement else ""
            print(f"    {label}: {sample.seconds:.3f} s{traffic}{serving}", file=sys.stderr, flush=True)
            samples.append(sample)
        return Runs(label, flags, samples)

    def ours_on(self, label: str, hosts: Sequence[Host]) -> Runs:
        return self.run(label, "", partial(service, self.settings.binary, hosts))

    def ours(self) -> Runs:
        server_first = sorted(self.rig.hosts, key=lambda host: host.name != self.settings.server_region)
        return self.ours_on("ours", server_first)

    def rclone(self, kind: str, tuning: Tuning) -> list[Runs]:
        """From each region in turn."""
        if self.settings.ours_only:
            return []
        return [
            self.run(f"{kind} rclone, {host.name}", tuning[host.name], partial(rclone, tuning[host.name], host))
            for host in self.rig.hosts
        ]
