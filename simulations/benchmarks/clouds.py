#!/usr/bin/env python3
"""Counts the API calls that Cloudweave and rclone make for the same work, against the emulators."""

import json
import ssl
import tempfile
import tomllib
import urllib.request
from pathlib import Path
from typing import Any

from workbench import CLOUDWEAVE, RCLONE, measure, prepare, report, running, wait_until

ROOTS = {"dropbox": "/share", "onedrive": "/share", "gdrive": "/share", "baidu": "/apps/cloudweave/share"}
RCLONE_TYPES = {"dropbox": "dropbox", "onedrive": "onedrive", "gdrive": "drive"}

Calls = list[dict[str, Any]]


class Cloud:
    """A running emulator, and a local folder `a` to sync with it."""

    def __init__(self, kind: str, scratch: Path) -> None:
        self.kind, self.scratch = kind, scratch
        self.remote: dict[str, str] = tomllib.loads((scratch / "config.toml").read_text())["remotes"][kind]

    def ask(self, method: str, path: str) -> Any:
        secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.remote["ca_file"]))
        headers = {"Authorization": f"Bearer {self.remote['access_token']}"}
        request = urllib.request.Request(self.remote["endpoint"] + path, method=method, headers=headers)
        return json.load(urllib.request.build_opener(secure, urllib.request.ProxyHandler({})).open(request))

    def calls(self) -> Calls:
        return list(self.ask("POST", "/_emulator/calls"))

    def ours(self) -> Calls:
        self.calls()
        replicas = ["a", f"{self.kind}:{ROOTS[self.kind]}"]
        measure([CLOUDWEAVE, "sync", "--once", "--config", "config.toml", "--state", "state", *replicas], self.scratch)
        return self.calls()

    def rclone(self) -> Calls:
        """Every host that rclone dials goes to the emulator, as its proxy."""
        token = {"access_token": self.remote["access_token"], "token_type": "bearer", "expiry": "2099-01-01T00:00:00Z"}
        lines = ["[cloud]", f"type = {RCLONE_TYPES[self.kind]}", f"token = {json.dumps(token)}"]
        lines += [f"{key} = {self.remote[key]}" for key in ("client_id", "client_secret")]
        if self.kind == "onedrive":
            drive = self.ask("GET", "/v1.0/me/drive")
            lines += [f"drive_id = {drive['id']}", f"drive_type = {drive['driveType']}"]
        (self.scratch / "rclone.conf").write_text("\n".join(lines))
        proxy = self.remote["endpoint"].replace("https:", "http:")
        options = ["--config", "rclone.conf", "--ca-cert", self.remote["ca_file"], "--track-renames"]
        self.calls()
        measure(
            [RCLONE, "sync", *options, "a", "cloud:peer"], self.scratch, {"HTTPS_PROXY": proxy, "HTTP_PROXY": proxy}
        )
        return self.calls()

    def add_files(self, folder: str, count: int) -> None:
        (self.scratch / "a" / folder).mkdir(parents=True)
        for number in range(count):
            (self.scratch / "a" / folder / f"{number}.txt").write_text(f"{folder} {number}\n" * 100)

    def compare(self, what: str) -> None:
        ours = len(self.ours())
        if self.kind in RCLONE_TYPES:
            report(f"{self.kind}: {what}", ours, len(self.rclone()), "calls")
        else:
            print(f"{f'{self.kind}: {what}':48}{ours:10.2f} calls  rclone has no such back end")


def count_calls(cloud: Cloud) -> None:
    cloud.add_files("first", 1)
    cloud.compare("joining, with one file")
    cloud.add_files("small", 100)
    cloud.compare("100 small files")
    cloud.compare("nothing to do")
    cloud.add_files("old", 1000)
    cloud.ours()
    (cloud.scratch / "a/old").rename(cloud.scratch / "a/new")
    kinds = [call["kind"] for call in cloud.ours()]
    transfers = kinds.count("Upload") + kinds.count("Download")
    print(
        f"{cloud.kind}: renaming 1,000 files: {len(kinds)} calls, {kinds.count('Write')} writes, {transfers} transfers"
    )


def main() -> None:
    for kind in ROOTS:
        with (
            tempfile.TemporaryDirectory() as folder,
            running([CLOUDWEAVE, "emulate", kind, "--dir", "."], Path(folder)),
        ):
            wait_until(Path(folder, "config.toml").exists, "the emulator")
            count_calls(Cloud(kind, Path(folder)))


if __name__ == "__main__":
    prepare()
    main()
