"""A real S3 server on a host, and a client on that same host, whose requests therefore cross no link."""

import hashlib
import hmac
import json
import random
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPResponse
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

from workbench import PROJECT

from .hosts import Host, Program, started, wait_for

WEED = PROJECT / "target/test-tools/bin/weed"
REGION = "us-east-1"
ACCESS_KEY_ID = "test-key"
SECRET_KEY = "test-secret"
SERVICES = ("s3", "master", "volume", "filer")


class S3Error(OSError):
    pass


@dataclass(frozen=True)
class Version:
    size: int
    etag: str


def signed_headers(method: str, authority: str, path: str, query: str) -> dict[str, str]:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    headers = {"host": authority, "x-amz-content-sha256": "UNSIGNED-PAYLOAD", "x-amz-date": stamp}
    names, scope = ";".join(headers), f"{stamp[:8]}/{REGION}/s3/aws4_request"
    lines = [method, path, query, *(f"{name}:{value}" for name, value in headers.items()), "", names]
    request = hashlib.sha256("\n".join([*lines, "UNSIGNED-PAYLOAD"]).encode()).hexdigest()
    key = f"AWS4{SECRET_KEY}".encode()
    for part in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{stamp}\n{scope}\n{request}"]:
        key = hmac.digest(key, part.encode(), "sha256")
    proof = f"Credential={ACCESS_KEY_ID}/{scope}, SignedHeaders={names}, Signature={key.hex()}"
    return {**headers, "authorization": f"AWS4-HMAC-SHA256 {proof}"}


class Connection(HTTPConnection):
    def __init__(self, home: Host, port: int) -> None:
        super().__init__(home.address, port, timeout=60)
        self.home = home

    def connect(self) -> None:
        with self.home.entered():
            super().connect()


class Store:
    def __init__(self, host: Host, port: int, server: Program) -> None:
        self.host, self.server = host, server
        self.authority = f"{host.address}:{port}"
        self.connection = Connection(host, port)

    def settings(self) -> dict[str, str]:
        """Cloudweave and rclone both know these names."""
        keys = {"access_key_id": ACCESS_KEY_ID, "secret_access_key": SECRET_KEY}
        return {"type": "s3", "endpoint": f"http://{self.authority}", "region": REGION, **keys}

    def send(self, method: str, path: str, query: str = "", body: bytes | None = None) -> tuple[HTTPResponse, bytes]:
        path = quote(path)

        def attempt() -> tuple[HTTPResponse, bytes]:
            headers = signed_headers(method, self.authority, path, query)
            try:
                self.connection.request(method, f"{path}?{query}" if query else path, body, headers)
                response = self.connection.getresponse()
                return response, response.read()
            except (OSError, HTTPException):
                self.connection.close()
                raise

        try:
            response, content = attempt()
        except ConnectionError:
            # The server closes a connection that has been idle.
            response, content = attempt()
        if response.status >= 300 and (method, response.status) != ("HEAD", 404):
            raise S3Error(f"{method} {path} on {self.host.name}: {response.status} {content[:300]!r}")
        return response, content

    def new_bucket(self, name: str) -> "Folder":
        self.send("PUT", f"/{name}")
        # The first write makes a volume, which takes time.
        self.send("PUT", f"/{name}/first", body=b"bytes")
        return Folder(self, name)

    def takes_writes(self) -> bool:
        self.server.check_running()
        with suppress(OSError, HTTPException):
            self.new_bucket(f"ready-{time.monotonic_ns()}")
            return True
        return False


@dataclass(frozen=True)
class Folder:
    store: Store
    bucket: str
    prefix: str = "share"

    @property
    def path(self) -> str:
        return f"/{self.bucket}/{self.prefix}"

    def write(self, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            self.store.send("PUT", f"{self.path}/{name}", body=content)

    def read(self, name: str) -> bytes:
        return self.store.send("GET", f"{self.path}/{name}")[1]

    def version(self, name: str) -> Version | None:
        response, _ = self.store.send("HEAD", f"{self.path}/{name}")
        if response.status == 404:
            return None
        return Version(int(response.headers["content-length"]), response.headers["etag"].strip('"'))

    def versions(self) -> dict[str, Version]:
        """One page, which holds a thousand files."""
        _, page = self.store.send("GET", f"/{self.bucket}", f"list-type=2&prefix={self.prefix}%2F")
        return {
            entry.findtext("{*}Key", "").removeprefix(f"{self.prefix}/"): Version(
                int(entry.findtext("{*}Size", "")), entry.findtext("{*}ETag", "").strip('"')
            )
            for entry in ElementTree.fromstring(page).iterfind("{*}Contents")
        }


def local_sockets(port: int) -> list[Path]:
    """SeaweedFS names these after its ports and keeps them in /tmp, which all namespaces share."""
    return list(Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"))


@contextmanager
def s3_server(host: Host, folder: Path, logs: Path) -> Iterator[Store]:
    """It has only been started: see `wait_for_writes`."""
    folder.mkdir()
    credentials = [{"accessKey": ACCESS_KEY_ID, "secretKey": SECRET_KEY}]
    identity = {"name": "tester", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List", "Tagging"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    # Each bucket would otherwise take seven volumes at its first write.
    (folder / "master.toml").write_text("[master.volume_growth]\ncopy_1 = 1\n")

    flags = [f"-{service}.port{kind}" for service in SERVICES for kind in ("", ".grpc")]
    # Below the ports that the tests' servers take, and apart from those of the rig's other server.
    first = 2000 + 500 * socket.inet_aton(host.address)[-1]
    ports = [port for port in random.sample(range(first, first + 500), 50) if not local_sockets(port)][: len(flags)]
    command = [str(WEED), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-master.volumeSizeLimitMB=1024", "-volume.max=1000", "-volume.minFreeSpace=100MiB"]
    command += ["-s3", f"-s3.ip.bind={host.address}", "-s3.config=s3.json", "-s3.autoCreateBucket=false"]
    command += ["-s3.port.iceberg=0", "-s3.port.lance=0", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    command += [f"{flag}={port}" for flag, port in zip(flags, ports, strict=True)]
    try:
        with started(command, folder, logs / f"s3-{host.name}.log", host) as server:
            store = Store(host, ports[0], server)
            try:
                with closing(store.connection):
                    yield store
            finally:
                # An orderly stop takes many seconds, and nothing in it is worth keeping.
                server.process.kill()
    finally:
        for port in ports:
            for leftover in local_sockets(port):
                leftover.unlink(missing_ok=True)


def wait_for_writes(*stores: Store) -> None:
    for store in stores:
        wait_for(store.takes_writes, f"the S3 server on {store.host.name}", patience_seconds=120)
