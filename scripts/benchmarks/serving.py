"""Rows for the NBD and FUSE fronts. Every server gets its own image of random bytes on tmpfs."""

import os
import shlex
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import flood
from harness import (
    GIB,
    MIB,
    OURS,
    Bench,
    cold,
    fio,
    highest_peer,
    image,
    run,
    seconds,
)
from table import row

# The work, its unit, the target, and how to measure it on a URI.
Row = tuple[str, str, str, Callable[[str], float]]

SERVERS = {
    OURS: "nullproof serve {image} --socket {socket}",
    "nbdkit": "nbdkit --foreground --unix {socket} file {image}",
    "qemu-nbd": "qemu-nbd --format raw --persistent --shared 0 --socket {socket} {image}",
}


@contextmanager
def running(line: str, ready: Path) -> Iterator[int]:
    """Gives the process's id once `ready` exists."""
    with subprocess.Popen(shlex.split(line), stderr=subprocess.DEVNULL) as process:
        try:
            while not ready.exists():
                if process.poll() is not None:
                    raise SystemExit(f"{line}: exit {process.returncode}")
                time.sleep(0.01)
            yield process.pid
        finally:
            process.terminate()


def noise(bench: Bench, name: str) -> Path:
    return image(bench.memory / name, GIB, os.urandom(MIB))


@contextmanager
def serving(bench: Bench, name: str) -> Iterator[tuple[str, int]]:
    """Gives the export's URI and the server's process id."""
    socket = bench.memory / f"{name}.sock"
    line = SERVERS[name].format(image=noise(bench, name), socket=socket)
    with running(line, socket) as pid:
        yield f"nbd+unix:///?socket={socket}", pid


def race(bench: Bench, names: list[str], rows: list[Row]) -> None:
    with ExitStack() as stack:
        uris = {name: stack.enter_context(serving(bench, name))[0] for name in names}
        for work, unit, target, measure in rows:
            figures = bench.in_turn(
                {name: partial(measure, uri) for name, uri in uris.items()}
            )
            row(work, unit, figures, highest_peer(figures), target)


def small_requests(direction: str, options: str, uri: str) -> Any:
    how = f"--rw=rand{direction} --bs=4k --size=1G --time_based --runtime=1500ms {options}"
    return fio(f"--ioengine=nbd --uri={uri} {how}")[direction]


def thousand_iops(direction: str, options: str, uri: str) -> float:
    return float(small_requests(direction, options, uri)["iops"]) / 1e3


def random_access(bench: Bench) -> None:
    loads: dict[str, Callable[[str, str], float]] = {
        "fio": lambda way, uri: thousand_iops(way, "--iodepth=32", uri),
        "a bulk client": flood.thousand_iops,
    }
    rows: list[Row] = [
        (
            f"Served raw image, random {way}s from {client}",
            "k IOPS",
            "≥ 1.5",
            partial(load, way),
        )
        for client, load in loads.items()
        for way in ("read", "write")
    ]
    race(bench, list(SERVERS), rows)


def copy(bench: Bench) -> None:
    source = noise(bench, "source")
    rows: list[Row] = [
        (
            "`nbdcopy` from the server, 1 GiB",
            "GB/s",
            "≥ 1.2",
            lambda uri: GIB / seconds(f"nbdcopy {uri} null:") / 1e9,
        ),
        (
            "`nbdcopy` to the server, 1 GiB",
            "GB/s",
            "≥ 1.2",
            lambda uri: GIB / seconds(f"nbdcopy {source} {uri}") / 1e9,
        ),
    ]
    race(bench, list(SERVERS), rows)


def latency(bench: Bench) -> None:
    """One request at a time. Polling buys latency with processor time, so both are shown."""

    def microseconds(way: str, what: str, uri: str, pid: int) -> float:
        before = processor_seconds(pid)
        result = small_requests(way, "--iodepth=1 --lat_percentiles=1", uri)
        if what == "server CPU":
            return (processor_seconds(pid) - before) / int(result["total_ios"]) * 1e6
        return float(result["lat_ns"]["percentile"][f"{what[1:]}.000000"]) / 1e3

    with serving(bench, OURS) as ours, serving(bench, "nbdkit") as theirs:
        for way in ("read", "write"):
            for what in ("p50", "p99", "server CPU"):
                figures = bench.in_turn(
                    {
                        OURS: partial(microseconds, way, what, *ours),
                        "nbdkit": partial(microseconds, way, what, *theirs),
                    }
                )
                row(f"One {way} at a time: {what}", "µs", figures, "nbdkit", "≤ 1")


def processor_seconds(pid: int) -> float:
    """User and system time of all the process's threads, also those that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def processor_time(bench: Bench) -> None:
    def microseconds(way: str, uri: str, pid: int) -> float:
        before = processor_seconds(pid)
        requests = int(small_requests(way, "--iodepth=32", uri)["total_ios"])
        return (processor_seconds(pid) - before) / requests * 1e6

    with serving(bench, OURS) as ours, serving(bench, "nbdkit") as theirs:
        for way in ("read", "write"):
            figures = bench.in_turn(
                {
                    OURS: partial(microseconds, way, *ours),
                    "nbdkit": partial(microseconds, way, *theirs),
                }
            )
            row(f"32 {way}s at a time: server CPU", "µs", figures, "nbdkit", "≤ 1")


def other_images(bench: Bench) -> None:
    """Each run gets a new server, on an image that is not in the page cache unless on tmpfs."""

    def compare(work: str, disk: Path, way: str, peer: str, options: str = "") -> None:
        target = "≥ 2" if disk.suffix == ".qcow2" else "≥ 1.5"

        def measure(name: str) -> float:
            socket = bench.memory / "image.sock"
            socket.unlink(missing_ok=True)
            run(f"sync {disk}")
            line = SERVERS[name].format(image=cold(disk), socket=socket)
            if disk.suffix == ".qcow2":
                line = line.replace(" --format raw", "") + " --format qcow2"
            with running(line + (options if name == peer else ""), socket):
                return thousand_iops(
                    way, "--iodepth=32", f"nbd+unix:///?socket={socket}"
                )

        figures = bench.in_turn({it: partial(measure, it) for it in (OURS, peer)})
        row(f"Served {work}, random {way}s from fio", "k IOPS", figures, peer, target)

    raw, qcow2 = (
        image(bench.disk / "disk", GIB, os.urandom(MIB)),
        bench.memory / "disk.qcow2",
    )
    run(f"qemu-img convert -f raw -O qcow2 {raw} {qcow2}")
    for way in ("read", "write"):
        compare("qcow2", qcow2, way, "qemu-nbd")
    on_disk = Path(shutil.move(qcow2, bench.disk))
    compare("qcow2 on disk", on_disk, "write", "qemu-nbd")
    compare(
        "cold raw image on disk", raw, "read", "qemu-nbd", " --cache=none --aio=native"
    )
    compare("raw image on disk", raw, "write", "nbdkit")


def fuse(bench: Bench) -> None:
    def rate(path: Path) -> float:
        return GIB / seconds(f"dd if={path} of=/dev/null bs=1M iflag=nocache") / 1e9

    ours, theirs = bench.memory / "ours/vm/disk", bench.memory / "theirs/nbd"
    theirs.parent.mkdir()
    with (
        running(
            f"nullproof serve vm={noise(bench, OURS)} --fuse {ours.parents[1]}", ours
        ),
        serving(bench, "nbdkit") as (uri, _),
        running(f"nbdfuse {theirs.parent} {uri}", theirs),
    ):
        rates = bench.in_turn(
            {OURS: partial(rate, ours), "nbdfuse": partial(rate, theirs)}
        )
    row("FUSE sequential read, 1 GiB", "GB/s", rates, "nbdfuse", "≥ 3")


def many_clients(bench: Bench) -> None:
    times, peaks = {}, {}
    for name, clients in ((OURS, 64), ("8 clients", 8)):
        with serving(bench, OURS) as (uri, pid):
            options = f"--iodepth=8 --thread --numjobs={clients}"
            rate = bench.in_turn({name: partial(thousand_iops, "read", options, uri)})
            times[name] = clients * 10 / rate[name]
            status = Path(f"/proc/{pid}/status").read_text()
            peaks[name] = int(status.split("VmHWM:")[1].split()[0]) / 1024
    row("64 NBD clients, 10,000 reads each: time", "s", times, "8 clients", "≤ 8")
    row("64 NBD clients: memory", "MiB", peaks, "8 clients", "≤ 8")
