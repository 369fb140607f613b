#!/usr/bin/env python3
"""Times Cloudweave, beside rclone and rsync, between two regions joined by a slow link.

The regions are network namespaces, so this needs root, or user namespaces and the use of /dev/net/tun.
Results go to standard output, and each single run to standard error.
"""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from wan.cases import CASES, LINK, TAR_PAIRS
from wan.contest import Settings
from wan.hosts import isolate
from wan.link import Validation, validate
from wan.results import HEADING
from wan.rigs import bare_regions
from wan.s3 import WEED
from workbench import CLOUDWEAVE, RCLONE, prepare

DEBIAN_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "setpriv": "util-linux", "rsync": "rsync"}
# A full packet of 1,500 bytes holds this much of a TCP stream.
TCP_SHARE_OF_LINK = 1448 / 1500


def case_names(text: str) -> list[str]:
    if unknown := [name for name in text.split(",") if name not in CASES]:
        raise argparse.ArgumentTypeError(f"no case is called {unknown[0]!r}; there are {', '.join(CASES)}")
    return text.split(",")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def absolute(text: str) -> Path:
    return Path(text).resolve()


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", type=case_names, default=list(CASES), metavar="CASE[,CASE]", help=f"from {', '.join(CASES)}")
    add("--ours-only", action="store_true", help="run neither rclone nor rsync")
    add("--binary", type=absolute, metavar="PATH", help="measure this program and build nothing")
    add("--repeat", type=count, default=1, metavar="N", help="take the median of N runs")
    add("--keep-logs", type=absolute, metavar="DIR", help="keep every program's log here")
    add("--server-region", choices=["near", "far"], default="near", help="near, the default, is the source's")
    add("--json", type=absolute, metavar="FILE", help="also write all that was measured here")
    return parser.parse_args()


def gather(options: argparse.Namespace) -> None:
    """Everything that needs the machine's network, and whatever could otherwise fail only after minutes."""
    pairs = [pair for name, pair in TAR_PAIRS.items() if name in options.only]
    # An ordinary user's path lacks the folders that hold `ip` and `tc`.
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    for tool, package in DEBIAN_PACKAGES.items():
        needed = tool != "rsync" or (pairs and not options.ours_only)
        if needed and not shutil.which(tool):
            raise SystemExit(f"{tool} is missing; install it (on Debian: apt-get install {package})")
    if options.json and not options.json.parent.is_dir():
        raise SystemExit(f"there is no folder {options.json.parent} to write {options.json.name} in")
    if options.binary is None:
        prepare()
    elif not shutil.which(options.binary):
        raise SystemExit(f"{options.binary} is not a program")
    if not (WEED.exists() and RCLONE.exists()):
        raise SystemExit("SeaweedFS or rclone is missing; run scripts/test-tools to install them")
    for pair in pairs:
        pair.fetch()


def check_link(logs: Path) -> Validation:
    with bare_regions(LINK, logs) as link:
        found = validate(link)
    ideal = LINK.bits_per_second * TCP_SHARE_OF_LINK
    errors = found.echo_seconds / LINK.round_trip_seconds - 1, found.tcp_bits_per_second / ideal - 1
    print(
        f"Link of {LINK.round_trip_seconds * 1e3:.0f} ms and {LINK.bits_per_second / 1e6:g} Mbit/s: "
        f"echo in {found.echo_seconds * 1e3:.1f} ms, "
        f"TCP at {found.tcp_bits_per_second / 1e6:.2f} of a possible {ideal / 1e6:.2f} Mbit/s, "
        f"relay using {found.relay_share_of_core:.0%} of a core"
        + ("; this is more than 5% off, so distrust what follows" if max(map(abs, errors)) > 0.05 else ""),
        flush=True,
    )
    return found


def main() -> None:
    options = parse_options()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    gather(options)
    isolate()
    with tempfile.TemporaryDirectory(prefix="wide-area-") as scratch:
        logs = options.keep_logs or Path(scratch)
        binary = options.binary or CLOUDWEAVE
        settings = Settings(binary, options.repeat, options.ours_only, options.server_region, logs)
        cases: dict[str, object] = {}
        results = {"validation": asdict(check_link(logs)), "server_region": options.server_region, "cases": cases}
        print(HEADING, flush=True)
        for name in options.only:
            try:
                outcome = CASES[name](replace(settings, logs=logs / name))
            except OSError as cause:
                raise SystemExit(f"{name}: {cause}; --keep-logs keeps the programs' logs") from None
            print(*outcome.rows, sep="\n", flush=True)
            cases[name] = asdict(outcome)
            # After each case, so that a later failure loses nothing.
            if options.json:
                options.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
