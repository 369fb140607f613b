"""A server with TLS on one host, and members' machines on others."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .hosts import Host, Program, started, wait_for

PORT = 7440


@dataclass(frozen=True)
class Service:
    binary: Path
    folder: Path
    host: Host

    def run(self, *arguments: str | Path) -> str:
        """Commands reach a running process by a socket in its state folder, so their host does not matter."""
        variables = {"HOME": str(self.folder), "PATH": os.environ["PATH"]}
        command: list[str | Path] = [self.binary, *arguments]
        ran = subprocess.run(command, cwd=self.folder, env=variables, capture_output=True, text=True, check=False)
        if ran.returncode:
            raise RuntimeError(f"{arguments}: {ran.stdout}{ran.stderr}")
        return ran.stdout.strip()

    def agent(self, name: str, host: Host, joins: bool = True) -> AbstractContextManager[Program]:
        """Its folder has its name."""
        joining = ["--join", self.run("agents", "link", name), "--ca-file", "cert.pem"] if joins else []
        return started([self.binary, "agent", *joining, name], self.folder, self.folder / f"{name}.log", host)

    def status(self, name: str) -> Any:
        try:
            return json.loads(self.run("agent", "status", name, "--json"))
        except RuntimeError:
            return {"in_step": False, "agent": {"state": "stopped", "way": None}}

    def await_in_step(self, *names: str) -> None:
        def is_in_step(status: Any) -> bool:
            return bool(status["in_step"]) and all(replica["state"] == "in_step" for replica in status["replicas"])

        wait_for(lambda: all(is_in_step(self.status(name)) for name in names), "the agents to be in step", 0.25)


@contextmanager
def service(binary: Path, folder: Path, host: Host, settings: str = "") -> Iterator[Service]:
    """With one share, which has no replica but its agents."""
    certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    names = f"-subj /CN=server -addext subjectAltName=IP:{host.address} -addext basicConstraints=critical,CA:FALSE"
    subprocess.run(f"{certificate} {names}".split(), cwd=folder, check=True, capture_output=True)
    (folder / "server.toml").write_text(settings)
    listen = f"--listen 0.0.0.0:{PORT} --http 0.0.0.0:443 --public-url https://{host.address}"
    command = [str(binary), *f"server {listen} --tls-cert cert.pem --tls-key key.pem --config server.toml".split()]
    with started(command, folder, folder / "server.log", host) as program:
        wait_for(lambda: "Listening" in program.output(), "the server", patience_seconds=60)
        running = Service(binary, folder, host)
        running.run("shares", "add", "paper")
        yield running
