"""Two agents and a server in network namespaces. Arguments: the binary, an empty folder, and `udp` or `https`."""

import sys
from contextlib import ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[3] / "simulations/benchmarks"))
from wan.homes import service
from wan.hosts import isolate, join_directly, new_host, wait_for

binary, folder, way = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
desk, laptop = folder / "desk", folder / "laptop"
PLAN = "alpha\n\nbeta\n\ngamma\n"


def tree(top):
    files = (path for path in top.rglob("*") if ".cloudweave" not in path.parts and path.is_file())
    try:
        return {str(path.relative_to(top)): path.read_bytes() for path in files}
    except FileNotFoundError:
        return {}


def soon(holds, what):
    try:
        wait_for(holds, what, patience_seconds=90)
    except TimeoutError:
        print(
            *(f"{log.name}:\n{log.read_text()}" for log in folder.glob("*.log")), list(tree(desk)), list(tree(laptop))
        )
        raise


isolate()
with ExitStack() as stack:
    server, office, train = (
        stack.enter_context(new_host(name, n)) for n, name in enumerate(["hub", "office", "train"], 1)
    )
    join_directly(office, server)
    join_directly(train, server)
    if way == "https":
        train.configure("ip rule add ipproto udp blackhole")
    running = stack.enter_context(service(binary, folder, server, "[server]\nproxy_timeout = '4s'\n"))
    (desk / "notes").mkdir(parents=True)
    drawing = bytes(range(256)) * 20_000
    for name, content in {"plan.txt": PLAN.encode(), "notes/old.txt": b"old notes\n", "drawing.bin": drawing}.items():
        (desk / name).write_bytes(content)
    stack.enter_context(running.agent("desk", office))

    with running.agent("laptop", train) as agent:
        soon(lambda: tree(laptop) == tree(desk), "the first sync")
        running.await_in_step("desk", "laptop")
        soon(lambda: [running.status(name)["agent"]["way"] for name in ("desk", "laptop")] == ["udp", way], "the ways")

        train.configure(f"ip route replace blackhole {server.address}")
        (laptop / "plan.txt").write_text(PLAN.replace("alpha", "FIRST"))
        (laptop / "notes").rename(laptop / "minutes")
        (laptop / "drawing.bin").write_bytes(drawing + b"a new layer")
        (desk / "plan.txt").write_text(PLAN.replace("gamma", "THIRD"))
        (desk / "plan.txt").rename(desk / "agenda.txt")
        (desk / "notes/old.txt").write_text("old notes\nand new ones\n")
        soon(lambda: running.status("laptop")["agent"]["state"] == "offline", "the laptop to notice")
        soon(
            lambda: [one["state"] for one in running.status("desk").get("replicas", [])].count("offline") == 1,
            "the server to notice",
        )
        agent.process.kill()

    train.configure(f"ip route replace {server.address} dev {server.name} src {train.address}")
    stack.enter_context(running.agent("laptop", train, joins=False))
    merged = {
        "agenda.txt": b"FIRST\n\nbeta\n\nTHIRD\n",
        "minutes/old.txt": b"old notes\nand new ones\n",
        "drawing.bin": drawing + b"a new layer",
    }
    soon(lambda: tree(desk) == tree(laptop) == merged, "both to hold every edit")

    train.configure("ip address add 10.77.0.9/32 dev lo")
    server.configure(f"ip route add 10.77.0.9 dev {train.name} src {server.address}")
    train.configure(f"ip route replace {server.address} dev {server.name} src 10.77.0.9")
    train.configure(f"ip address del {train.address}/32 dev lo")
    (laptop / "moved.txt").write_text("from another address\n")
    soon(lambda: (desk / "moved.txt").exists(), "a save from the new address")

    if way == "https":
        train.configure("ip rule del ipproto udp blackhole")
        soon(lambda: running.status("laptop")["agent"]["way"] == "udp", "the change back to UDP")
