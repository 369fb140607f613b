"""Makes the samples of a new format. Arguments: the binary, and a new folder beside this file."""

import json
import pathlib
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import urllib.request

binary, target = (pathlib.Path(argument).resolve() for argument in sys.argv[1:])
ORIGIN = "http://127.0.0.1:7439"


def run(*arguments, code=0):
    home = {"HOME": str(work)}
    ran = subprocess.run([binary, *arguments], cwd=work, env=home, capture_output=True, text=True, check=False)
    assert ran.returncode == code, ran
    return ran.stdout.strip()


def call(method, route, body):
    headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(f"{ORIGIN}/api/v1{route}", data, headers, method=method)
    return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request))


def write(path, data):
    (work / path).parent.mkdir(parents=True, exist_ok=True)
    (work / path).write_bytes(data)


def make_sync():
    sync = ["sync", "--once", "--state", "sync", "a", "b"]
    write("a/paper.md", b"We dive on Monday.\n\nIt is cold.\n")
    write("a/d/long.txt", b"".join(b"line %d\n" % number for number in range(20_000)))
    write("a/picture.bin", b"\0" + random.Random(1).randbytes(300))
    run(*sync)
    run("snapshot", "create", "draft", "--state", "sync")
    write("a/paper.md", b"We dive on Friday.\n\nIt is cold.\n")
    write("b/paper.md", b"We dive on Sunday.\n\nIt is warm.\n")
    (work / "a/picture.bin").unlink()
    (work / "b/d").rename(work / "b/e")
    run(*sync, code=1)
    run("snapshot", "export", "draft", "draft.snapshot", "--state", "sync")
    manifest = work / "sync/share.json"
    manifest.write_text(manifest.read_text().replace(str(work), "/SAMPLE"))


def fill_server():
    call("PUT", "/apps/dropbox", {"client_id": "an-app", "client_secret": "a-secret"})
    team = "/teams/" + call("POST", "/teams", {"name": "Ocean lab"})["id"]
    share = "/shares/" + call("POST", f"{team}/shares", {"name": "Kelp"})["id"]
    call("POST", f"{team}/invitations", {"role": "editor"})
    call("PUT", f"{share}/content?path=plan.txt", b"first\n")
    call("POST", f"{share}/snapshots", {"name": "draft"})
    call("PUT", f"{share}/content?path=plan.txt&replace=true", b"second\n")
    call("POST", f"{share}/lock", {"path": "plan.txt"})
    call("POST", f"{share}/agents", {"name": "laptop"})
    write("tokens", f"{token} {call('POST', f'{share}/tokens', {'name': 'journal'})['token']}".encode())


def anonymous(member):
    member.mtime, member.uid, member.gid, member.uname, member.gname = 0, 0, 0, "", ""
    return None if member.name.endswith("lock") else member


with tempfile.TemporaryDirectory() as scratch:
    work = pathlib.Path(scratch).resolve()
    make_sync()
    command = [binary, "server", "--state", "server", "--listen", ORIGIN.removeprefix("http://")]
    with subprocess.Popen(command, cwd=work, env={"HOME": str(work)}, stdout=subprocess.DEVNULL) as server:
        time.sleep(3)
        try:
            token = run("admin", "token", "--state", "server")
            fill_server()
        finally:
            server.terminate()
    target.mkdir(exist_ok=True)
    shutil.copy(work / "draft.snapshot", target)
    with tarfile.open(target / "states.tar.xz", "w:xz") as archive:
        for name in ["sync", "server", "tokens"]:
            archive.add(work / name, name, filter=anonymous)
