"""Cloudweave as a service: the control server with its own proxy on the first host, and a proxy on each other."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .data import Files
from .hosts import Host, Program, started, wait_for
from .rigs import Site
from .stopwatch import IDLE_SECONDS, deliver

SHARE = "benchmark"
SERVER_PORT = 17400
PROXY_PORT = SERVER_PORT + 1
STATE = ("--state", "state")
CONFIG = ("--config", "config.toml")
PATIENCE_SECONDS = 60
MEASURING_PATIENCE_SECONDS = 20


def config(site: Site) -> str:
    # So rare that only `notify` starts work.
    lines = ["[sync]", 'poll = "1h"']
    for remote, folder in site.replicas().items():
        lines += [f"[remotes.{remote}]", *(f'{key} = "{value}"' for key, value in folder.store.settings().items())]
    return "\n".join([*lines, ""])


class Service:
    def __init__(self, binary: Path, site: Site, home: Host, stack: ExitStack) -> None:
        self.binary, self.site, self.home, self.stack = binary, site, home, stack
        self.environment = {name: value for name, value in os.environ.items() if name == "CLOUDWEAVE_LOG"}
        self.daemons: list[Program] = []
        self.notices: list[Program] = []

    def start(self, name: str, host: Host, *arguments: str) -> Program:
        log = self.site.logs / f"{name}.log"
        return self.stack.enter_context(
            started([self.binary, *arguments], self.site.scratch, log, host, self.environment)
        )

    def ask(self, *arguments: str) -> str:
        with self.home.entered():
            answer = subprocess.run(
                [self.binary, *arguments, *STATE],
                cwd=self.site.scratch,
                env={"HOME": str(self.site.scratch), **self.environment},
                capture_output=True,
                text=True,
                timeout=PATIENCE_SECONDS,
                check=False,
            )
        self.check()
        if answer.returncode:
            raise SystemExit(f"cloudweave {' '.join(arguments)} failed:\n{answer.stderr}")
        return answer.stdout

    def start_server(self) -> None:
        (self.site.scratch / "config.toml").write_text(config(self.site))
        listen = f"{self.home.address}:{SERVER_PORT}"
        server = self.start(
            "server", self.home, "server", *STATE, *CONFIG, "--listen", listen, "--name", self.home.name
        )
        self.daemons.append(server)

        def listening() -> bool:
            self.check()
            return any(line.startswith("Listening") for line in server.output().splitlines())

        wait_for(listening, "the server to listen", patience_seconds=PATIENCE_SECONDS)

    def start_proxy(self, host: Host) -> None:
        token = self.ask("proxies", "token", "--name", host.name).strip()
        joining = ["--join", f"{self.home.address}:{SERVER_PORT}", "--token", token]
        own = ["--state", f"state-{host.name}", "--listen", f"{host.address}:{PROXY_PORT}"]
        self.daemons.append(self.start(f"proxy-{host.name}", host, "proxy", *joining, *own))

    def mesh(self) -> Any:
        return json.loads(self.ask("proxies", "--json"))

    def status(self) -> Any:
        return json.loads(self.ask("status", "--share", SHARE, "--json"))

    def wait_for_mesh(self) -> None:
        def active() -> bool:
            return [proxy["state"] for proxy in self.mesh()["proxies"]].count("active") == len(self.daemons)

        def measured() -> bool:
            rates = [link["bytes_per_second"] for link in self.mesh()["links"]]
            return len(self.daemons) == 1 or (bool(rates) and None not in rates)

        wait_for(active, "the proxies to join", patience_seconds=PATIENCE_SECONDS)
        try:
            wait_for(measured, "the links to be measured", patience_seconds=MEASURING_PATIENCE_SECONDS)
        except TimeoutError as cause:
            print(f"{cause}; going on without that", file=sys.stderr)

    def settle(self) -> None:
        wait_for(lambda: self.status()["in_step"], "the share to be in step", patience_seconds=PATIENCE_SECONDS)

    def begin_with(self, files: Files) -> None:
        """They go through the service, as an earlier version would have."""
        if files:
            deliver(self.site, self, files)
        self.settle()
        time.sleep(IDLE_SECONDS)

    def tell(self, names: Iterable[str]) -> None:
        log = f"notify-{len(self.notices) + 1}"
        self.notices.append(self.start(log, self.home, "notify", *STATE, "--share", SHARE, "near", *names))

    def check(self) -> None:
        for daemon in self.daemons:
            daemon.check_running()
        for notice in self.notices:
            notice.check_not_failed()

    def placement(self) -> list[str]:
        return [replica["proxy"] for replica in self.status()["replicas"]]


@contextmanager
def service(binary: Path, hosts: Sequence[Host], site: Site) -> Iterator[Service]:
    with ExitStack() as stack:
        running = Service(binary, site, hosts[0], stack)
        running.start_server()
        for host in hosts[1:]:
            running.start_proxy(host)
        running.wait_for_mesh()
        replicas = [f"{remote}:{folder.path}" for remote, folder in site.replicas().items()]
        running.ask("shares", "add", SHARE, *replicas)
        running.settle()
        yield running
