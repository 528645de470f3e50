"""Rows for the start of a server with many disks."""

import http.client
import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from harness import OURS, Bench
from table import row

FEW = 300
MANY = 3000


def ask(folder: Path, method: str, route: str, body: object = None) -> Any:
    connection = http.client.HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.connect(str(folder / "control"))
        text = None if body is None else json.dumps(body)
        connection.request(method, f"/v1/{route}", text)
        response = connection.getresponse()
        answer = response.read()
    if response.status >= 400:
        raise SystemExit(f"{route}: {answer.decode()}")
    return answer


@contextmanager
def server(folder: Path) -> Iterator[int]:
    """Gives its process id, once the control socket is there."""
    line = ["nullproof", "serve", "--control", "control", "--state-dir", "state"]
    with subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            while not (folder / "control").exists():
                if process.poll() is not None:
                    raise SystemExit("the server did not start")
                time.sleep(0.005)
            yield process.pid
        finally:
            process.terminate()


def prepare(folder: Path, disks: int) -> Path:
    """A read-back that fails leaves its disk a journal."""
    folder.mkdir()
    with server(folder):
        for index in range(disks):
            (folder / f"{index}.img").write_bytes(b"x" * 4096)
            ask(folder, "PUT", f"disks/d{index}", {"target": f"{index}.img"})
            job = json.loads(ask(folder, "POST", f"disks/d{index}/verify", {}))["job"]
            while b'"running"' in ask(folder, "GET", f"jobs/{job}"):
                time.sleep(0.001)
    if len(list((folder / "state/journal").glob("*.json"))) != disks:
        raise SystemExit("not every disk has a journal")
    return folder


def start_milliseconds_each(folder: Path, disks: int) -> float:
    with server(folder) as pid:
        while b"still being opened" in ask(folder, "GET", "missing"):
            time.sleep(0.5)
        fields = Path(f"/proc/{pid}/stat").read_text().split()
        if len(json.loads(ask(folder, "GET", "disks"))) != disks:
            raise SystemExit("not every disk has returned")
    ticks = int(fields[13]) + int(fields[14])
    return 1000 * ticks / os.sysconf("SC_CLK_TCK") / disks


def growth(bench: Bench) -> None:
    peer = f"{FEW} disks"
    starts = {
        name: partial(
            start_milliseconds_each, prepare(bench.memory / str(disks), disks), disks
        )
        for name, disks in [(OURS, MANY), (peer, FEW)]
    }
    title = f"Start of a server, {MANY:,} disks with journals: processor time a disk"
    row(title, "ms", bench.in_turn(starts), peer, "≤ 1.5")
