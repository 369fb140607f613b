"""A program that passes IP packets between two tun devices as a slow, long and lossy link would.

Each direction is a drop-tail queue, then a wire of fixed rate and delay. A packet lost at random still takes its time
on the wire and is counted; one that the queue refuses does neither.
"""

import contextlib
import json
import mmap
import os
import random
import select
import sys
import time
from collections import deque
from dataclasses import dataclass

# Waking for each packet would take much of a core from the programs being measured.
TICK_SECONDS = 0.001


@dataclass(frozen=True)
class Shape:
    bits_per_second: int = 20_000_000
    round_trip_seconds: float = 0.150
    loss: float = 0.0
    seed: int = 1


class Direction:
    def __init__(self, inlet: int, outlet: int, shape: Shape, seed: int) -> None:
        self.inlet, self.outlet, self.shape = inlet, outlet, shape
        self.chance = random.Random(seed).random
        self.in_flight: deque[tuple[float, bytes]] = deque()
        self.busy_until = 0.0
        self.carried_bytes = 0

    def admit(self, arrival: float) -> None:
        shape = self.shape
        while True:
            try:
                packet = os.read(self.inlet, 2048)
            except BlockingIOError:
                return
            sent = max(self.busy_until, arrival) + len(packet) * 8 / shape.bits_per_second
            # A backlog of one round trip is one bandwidth-delay product.
            if sent - arrival <= shape.round_trip_seconds:
                self.busy_until = sent
                self.carried_bytes += len(packet)
                if self.chance() >= shape.loss:
                    self.in_flight.append((sent + shape.round_trip_seconds / 2, packet))

    def deliver(self, until: float) -> None:
        while self.in_flight and self.in_flight[0][0] <= until:
            os.write(self.outlet, self.in_flight.popleft()[1])


def relay(one: int, other: int, counters_file: int, shape: Shape) -> None:
    counters = memoryview(mmap.mmap(counters_file, 0)).cast("Q")
    directions = Direction(one, other, shape, 2 * shape.seed), Direction(other, one, shape, 2 * shape.seed + 1)
    while True:
        next_due = min((way.in_flight[0][0] for way in directions if way.in_flight), default=None)
        pause = None if next_due is None else next_due - time.monotonic()
        # Both arrival and delivery are rounded to the nearest tick, so that ticks add no delay on average.
        if pause is not None and pause < 2 * TICK_SECONDS:
            time.sleep(TICK_SECONDS)
            unnoticed = TICK_SECONDS / 2
        else:
            select.select([one, other], [], [], pause)
            unnoticed = 0
        now = time.monotonic()
        for way in directions:
            way.deliver(now + TICK_SECONDS / 2)
        for number, way in enumerate(directions):
            way.admit(now - unnoticed)
            counters[number] = way.carried_bytes


if __name__ == "__main__":
    # A real link does not slow down when the machines at its ends are busy.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    relay(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), Shape(**json.loads(sys.argv[4])))
