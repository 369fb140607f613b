"""Two Syncthing devices, which share the folders `one` and `two`."""

import os
import subprocess
import xml.etree.ElementTree as xml
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from wan.hosts import Host, Program, started

NAMES = ("one", "two")


@contextmanager
def syncthing_pair(folder: Path, hosts: list[Host]) -> Iterator[list[Program]]:
    """Linked directly, with everything that would look for other servers turned off, and the shortest watcher delay."""
    homes, ids = [folder / f"{name}-home" for name in NAMES], []
    for home in homes:
        generate = ["syncthing", "generate", f"--home={home}", "--no-default-folder"]
        subprocess.run(generate, check=True, capture_output=True, env={"HOME": str(folder), "PATH": os.environ["PATH"]})
        ids.append(xml.parse(home / "config.xml").findall("device")[0].attrib["id"])
    with ExitStack() as stack:
        programs = []
        for name, home, host in zip(NAMES, homes, hosts, strict=True):
            (folder / name / ".stfolder").mkdir(parents=True)
            root = xml.Element("configuration", version="36")
            shared = xml.SubElement(root, "folder", id="paper", path=str(folder / name), type="sendreceive")
            shared.attrib |= {"fsWatcherEnabled": "true", "fsWatcherDelayS": "1", "rescanIntervalS": "3600"}
            for device, at in zip(ids, hosts, strict=True):
                xml.SubElement(shared, "device", id=device)
                xml.SubElement(xml.SubElement(root, "device", id=device), "address").text = f"tcp://{at.address}:22000"
            xml.SubElement(root, "gui", enabled="false")
            options = xml.SubElement(root, "options")
            off = [
                "globalAnnounceEnabled",
                "localAnnounceEnabled",
                "relaysEnabled",
                "natEnabled",
                "crashReportingEnabled",
            ]
            settings = {"listenAddress": "tcp://:22000", "urAccepted": "-1", "autoUpgradeIntervalH": "0"}
            for option, value in (settings | {"reconnectionIntervalS": "5"} | dict.fromkeys(off, "false")).items():
                xml.SubElement(options, option).text = value
            xml.ElementTree(root).write(home / "config.xml")
            command = ["syncthing", "serve", f"--home={home}", "--no-browser", "--no-restart"]
            variables = {"STMONITORED": "1", "STNOUPGRADE": "1"}
            programs.append(stack.enter_context(started(command, folder, folder / f"{name}.log", host, variables)))
        yield programs
