#!/usr/bin/env python3
"""Prints the figures of docs/simulating.md and docs/sizing.md. All but the simulator's own speed are simulated."""

import argparse
import csv
import itertools
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from workbench import CLOUDWEAVE, PROJECT, measure

TOPOLOGIES = PROJECT / "simulations/topologies"
SEEDS = range(1, 11)
# The paper does not say how long its bursts are, so several lengths are tried.
BURSTS = ["10s", "60s", "300s"]
UPDATES_PER_USER = 2
USERS_PER_SHARE = 10


class Simulator:
    def __init__(self, binary: Path, scratch: Path) -> None:
        self.binary, self.scratch, self.trace = binary, scratch, scratch / "trace.csv"

    def generate(self, **shape: object) -> None:
        flags = [f"--{name}={value}" for name, value in shape.items()]
        subprocess.run([self.binary, "trace", "generate", *flags, "--output", self.trace], check=True)

    def give_each_user_a_share(self) -> None:
        header, *rows = self.trace.read_text().splitlines()
        self.trace.write_text("\n".join([f"{header},share", *(f"{row},{row.split(',')[1]}" for row in rows)]))

    def runs(self, *flags: str | Path) -> Any:
        return json.loads(subprocess.check_output([self.binary, "simulate", self.trace, "--json", *flags]))["runs"]

    def running_ratios(self, *flags: str) -> dict[str, list[float]]:
        """After each update, FUP's mean delay so far over each other policy's."""
        delays = self.scratch / "delays.csv"
        self.runs("--policy=fup,fifo,fair", "--delays", delays, *flags)
        rows = list(csv.DictReader(delays.read_text().splitlines()))
        sums = {
            name: list(itertools.accumulate(float(row[f"{name}_s"]) for row in rows))
            for name in ("fifo", "fair", "fup")
        }
        ours = sums.pop("fup")
        return {name: [a / b for a, b in zip(ours, theirs, strict=True) if b] for name, theirs in sums.items()}


def spread(values: Sequence[float], form: str = ".2f") -> str:
    return f"{statistics.mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def figure_16(simulator: Simulator) -> None:
    print("FUP's mean delay over another policy's, at 10 Mbit/s")
    for burst, flags in itertools.product(BURSTS, (["--ideal"], [])):
        curves = []
        for seed in SEEDS:
            simulator.generate(seed=seed, burst=burst)
            curves.append(simulator.running_ratios(*flags))
        for name in ("fifo", "fair"):
            at_end = spread([curve[name][-1] for curve in curves])
            along = spread([statistics.mean(curve[name]) for curve in curves])
            print(
                f"  bursts of {burst:5}{'ideal' if flags else 'product':8}{name}: at the end {at_end}, along the way {along}"
            )


def figure_17(simulator: Simulator) -> None:
    print("Time saved against one proxy for each cloud, at 50 Mbit/s")
    for burst, apart in itertools.product(BURSTS, (False, True)):
        print(f"  bursts of {burst}, {'a share for each user' if apart else 'one share'}")
        trials = []
        for seed in SEEDS:
            simulator.generate(seed=seed, burst=burst)
            if apart:
                simulator.give_each_user_a_share()
            trials.append(
                simulator.runs("--policy=fup", "--proxies=1,adaptive,3", "--topology", TOPOLOGIES / "cocloud.toml")
            )
        for column in (1, 2):
            busy, mean = ([1 - runs[column][key] / runs[0][key] for runs in trials] for key in ("busy_s", "mean_s"))
            groups = [group for runs in trials for group in runs[column]["groups"]]
            print(
                f"    {trials[0][column]['proxies']:9}busy time {spread(busy, '.1%')}, "
                f"mean delay {spread(mean, '.1%')}; {statistics.mean(group['mean'] for group in groups):.2f} "
                f"proxies a cloud, {max(group['max'] for group in groups)} at most"
            )


def speed(simulator: Simulator) -> None:
    print("A million updates in the paper's shape, over a week")
    simulator.generate(updates=1_000_000, duration="7d", burst="2h")
    for flags in (["--ideal"], ["--link-mbps=10"], [f"--topology={TOPOLOGIES / 'three-clouds.toml'}"]):
        before = os.times()
        cost = measure([simulator.binary, "simulate", simulator.trace, "--policy=fup", *flags], simulator.scratch)
        after = os.times()
        busy = after.children_user + after.children_system - before.children_user - before.children_system
        print(
            f"  {Path(flags[0]).name:20}{cost.seconds:6.1f} s, {busy:.1f} s of processor, {cost.peak_megabytes:.0f} MB"
        )


def sizing(simulator: Simulator) -> None:
    for users, counts in [(100, "1"), (10_000, "1"), (1_000_000, "1,2,4,adaptive")]:
        print(f"{users:,} users in their busiest hour", flush=True)
        simulator.generate(
            users=users, shares=users // USERS_PER_SHARE, updates=users * UPDATES_PER_USER, duration="1h"
        )
        flags = ["--policy=fup", f"--proxies={counts}", f"--topology={TOPOLOGIES / 'three-clouds.toml'}"]
        subprocess.run([simulator.binary, "simulate", simulator.trace, *flags], check=True)


def main() -> None:
    parts = {"figure-16": figure_16, "figure-17": figure_17, "speed": speed, "sizing": sizing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="may be given several times")
    parser.add_argument(
        "--binary", type=Path, default=CLOUDWEAVE, metavar="PATH", help="the default is the release build"
    )
    options = parser.parse_args()
    if not options.binary.is_file():
        raise SystemExit(f"{options.binary} is missing; run `cargo build --release`")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only or parts:
            parts[name](Simulator(options.binary.resolve(), Path(scratch)))


if __name__ == "__main__":
    main()
