#!/usr/bin/env python3
"""Prints what `cloudweave simulate` predicts for each case of wide_area.py, beside what that measured.

Each topology is made from what the rig states. The one thing taken from a result is the share of a changed file's bytes
that crossed, since a trace has no content.
"""

import argparse
import csv
import json
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from wide_area import TCP_SHARE_OF_LINK
from workbench import CLOUDWEAVE

# The rig leaves its other links "as fast as the machine". This is folders.py's 2 GB through two proxies in 24.8 s.
MACHINE_MBPS = 2000 * 8 / 24.8
TOLERANCE = 0.2


def link(one: str, other: str, mbps: float, round_trip_seconds: float = 0) -> str:
    return f'[[links]]\nbetween = ["{one}", "{other}"]\nmbps = {mbps}\nround_trip_ms = {round_trip_seconds * 1e3}\n'


def clouds(case: Any) -> str:
    return f'clouds = [{{name = "from"}}, {{name = "to", users = [], replicas = {case["sizes"]["destinations"]}}}]\n'


def usable_mbps(bits_per_second: float, loss: float = 0) -> float:
    return bits_per_second * TCP_SHARE_OF_LINK * (1 - loss) / 1e6


def two_regions(case: Any, run: Any, server: str, machine_mbps: float) -> str:
    shape, sizes, ratio = case["link"], case["sizes"], 1.0
    if sizes["earlier_bytes"] and not sizes["background_bytes"]:
        sent = statistics.median(sample["bytes_out"] for sample in run["samples"])
        ratio = min(1.0, sent * TCP_SHARE_OF_LINK / sizes["bytes"])
    return (
        f'server = "{server}"\nratio_changed = {ratio}\n{clouds(case)}proxies = [{{name = "near"}}, {{name = "far"}}]\n'
        + link("from", "near", machine_mbps)
        + link("near", "far", usable_mbps(shape["bits_per_second"], shape["loss"]), shape["round_trip_seconds"])
        + link("far", "to", machine_mbps)
    )


def slow_source(case: Any, run: Any, machine_mbps: float) -> str:
    count = {"one proxy": 1, "three proxies": 3}[run["label"]]
    return (
        f'{clouds(case)}proxies = [{{name = "hosts", count = {count}}}]\n'
        + link("from", "hosts", usable_mbps(case["link"]["bits_per_second_from_source_to_each_proxy"]))
        + link("hosts", "hosts", machine_mbps)
        + link("hosts", "to", machine_mbps)
    )


def trace(case: Any) -> str:
    sizes, rows, start = case["sizes"], ["time_s,user,op,path,size_bytes"], 0.0
    if background := sizes["background_bytes"]:
        rows.append(f"0,ann,create,background,{background}")
        start = background / 5 * 8 / case["link"]["bits_per_second"]
    op, each = "modify" if sizes["earlier_bytes"] else "create", sizes["bytes"] // sizes["files"]
    return "\n".join([*rows, *(f"{start},ann,{op},timed-{number},{each}" for number in range(sizes["files"]))])


def predict(binary: Path, topology: str, updates: str) -> float:
    """Until the last timed file has arrived, as the benchmark's stopwatch has it."""
    with tempfile.TemporaryDirectory() as scratch:
        settings, delays = Path(scratch, "topology.toml"), Path(scratch, "delays.csv")
        settings.write_text(topology)
        flags = ["--policy", "fup", "--topology", str(settings), "--delays", str(delays)]
        subprocess.run([binary, "simulate", "-", *flags], input=updates.encode(), stdout=subprocess.DEVNULL, check=True)
        rows = csv.DictReader(delays.read_text().splitlines())
        return max(float(row["fup_s"]) for row in rows if row["path"].startswith("timed"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("results", type=Path, help="what `wide_area.py --json` wrote")
    add("--binary", type=Path, default=CLOUDWEAVE, metavar="PATH", help="the default is the release build")
    add(
        "--machine-mbps", type=float, default=MACHINE_MBPS, metavar="RATE", help="of the links that the rig leaves free"
    )
    options = parser.parse_args()
    try:
        results = json.loads(options.results.read_text())
        cases, server = results["cases"], results["server_region"]
    except (OSError, ValueError, KeyError, TypeError) as cause:
        raise SystemExit(f"{options.results} is not what wide_area.py writes: {cause!r}") from None
    if not options.binary.is_file():
        raise SystemExit(f"{options.binary} is missing; run `cargo build --release`")
    print(f"{'Work':56}{'Predicted':>10}{'Measured':>10}{'Error':>8}")
    for case in cases.values():
        for run in (run for run in case["runs"] if "rclone" not in run["label"]):
            if "round_trip_seconds" in case["link"]:
                what, topology = case["work"], two_regions(case, run, server, options.machine_mbps)
            else:
                what, topology = (
                    f"{case['work'].split(',')[0]}, {run['label']}",
                    slow_source(case, run, options.machine_mbps),
                )
            predicted = predict(options.binary, topology, trace(case))
            error = predicted / run["seconds"] - 1
            verdict = "" if abs(error) <= TOLERANCE else f"  more than {TOLERANCE:.0%} off"
            print(f"{what:56}{predicted:8.2f} s{run['seconds']:8.2f} s{error:+8.0%}{verdict}")


if __name__ == "__main__":
    main()
