"""Rows for the NBD and FUSE fronts. Every server gets its own image of random bytes on tmpfs."""

import os
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from harness import (
    GIB,
    MIB,
    OURS,
    Bench,
    Figures,
    cold,
    fio,
    highest_peer,
    image,
    row,
    run,
    seconds,
)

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
    how = f"--rw=rand{direction} --bs=4k --size=1G --time_based --runtime=2 {options}"
    return fio(f"--ioengine=nbd --uri={uri} {how}")[direction]


def thousand_iops(direction: str, options: str, uri: str) -> float:
    return float(small_requests(direction, options, uri)["iops"]) / 1e3


def random_access(bench: Bench) -> None:
    rows: list[Row] = [
        (
            f"NBD 4 KiB random {way}, depth 32",
            "k IOPS",
            "≥ 1.5",
            partial(thousand_iops, way, "--iodepth=32"),
        )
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
    def microseconds(direction: str, percentile: int, uri: str) -> float:
        result = small_requests(direction, "--iodepth=1 --lat_percentiles=1", uri)
        return float(result["lat_ns"]["percentile"][f"{percentile}.000000"]) / 1e3

    rows: list[Row] = [
        (
            f"NBD 4 KiB {way}, depth 1, p{percentile}",
            "µs",
            "≤ 1",
            partial(microseconds, way, percentile),
        )
        for way in ("read", "write")
        for percentile in (50, 99)
    ]
    race(bench, [OURS, "nbdkit"], rows)


def processor_seconds(pid: int) -> float:
    """User and system time of all the process's threads, also those that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def processor_time(bench: Bench) -> None:
    def microseconds(depth: int, uri: str, pid: int) -> float:
        before = processor_seconds(pid)
        requests = int(small_requests("read", f"--iodepth={depth}", uri)["total_ios"])
        return (processor_seconds(pid) - before) / requests * 1e6

    with serving(bench, OURS) as ours, serving(bench, "nbdkit") as theirs:
        for depth in (1, 32):
            figures = bench.in_turn(
                {
                    OURS: partial(microseconds, depth, *ours),
                    "nbdkit": partial(microseconds, depth, *theirs),
                }
            )
            work = f"Server CPU for each 4 KiB read, depth {depth}"
            row(work, "µs", figures, "nbdkit", "≤ 1")


def other_images(bench: Bench) -> None:
    """A qcow2 image on tmpfs, and a raw one on disk that is not in the page cache."""

    def rates(folder: Path, kind: str, options: str, way: str) -> Figures:
        def measure(name: str) -> float:
            source = image(folder / "source", GIB, os.urandom(MIB))
            disk, socket = folder / "disk", bench.memory / "image.sock"
            run(f"qemu-img convert -t writeback -f raw -O {kind} {source} {disk}")
            source.unlink()
            line = SERVERS[name].format(image=cold(disk), socket=socket)
            line = line.replace(" --format raw", options) + f" --format {kind}"
            with running(line, socket):
                uri = f"nbd+unix:///?socket={socket}"
                return thousand_iops(way, "--iodepth=32", uri)

        return bench.in_turn({it: partial(measure, it) for it in (OURS, "qemu-nbd")})

    for way in ("read", "write"):
        figures = rates(bench.memory, "qcow2", "", way)
        work = f"Served qcow2, 4 KiB random {way}, depth 32"
        row(work, "k IOPS", figures, "qemu-nbd", "≥ 1.5")
    figures = rates(bench.disk, "raw", " --cache=none --aio=native", "read")
    work = "Served cold raw image, 4 KiB random read, depth 32"
    row(work, "k IOPS", figures, "qemu-nbd", "≥ 1.5")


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
