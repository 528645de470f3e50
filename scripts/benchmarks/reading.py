"""Rows for verify and erase."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import (
    GIB,
    MIB,
    OURS,
    Bench,
    as_first_disk,
    cold,
    fio,
    highest_peer,
    image,
    loop_device,
    peak_mib,
    processor_seconds,
    run,
    seconds,
)
from table import row

FULL = "nullproof verify --mode full"
SAMPLED = "nullproof verify --mode sampled"


def rate(line: str, path: Path) -> Callable[[], float]:
    """GB/s of a command that goes over as many bytes as `path` has, from cold."""
    return partial(
        as_first_disk, lambda: cold(path).stat().st_size / seconds(line) / 1e9
    )


def fio_at_depths(path: Path, direction: str) -> dict[str, Callable[[], float]]:
    def measure(depth: int) -> float:
        how = f"--direct=1 --bs=1M --ioengine=libaio --iodepth={depth} --end_fsync=1"
        job = fio(f"--filename={cold(path)} --rw={direction} --zero_buffers {how}")
        return float(job[direction]["bw_bytes"]) / 1e9

    return {f"fio, depth {depth}": partial(measure, depth) for depth in (2, 8, 32)}


def verify(bench: Bench) -> None:
    path = image(bench.disk / "image", 4 * GIB)
    rates = bench.in_turn(
        {OURS: rate(f"{FULL} {path}", path), **fio_at_depths(path, "read")}
    )
    row("Full verify, 4 GiB, cold", "GB/s", rates, highest_peer(rates), "≥ 0.95")


def loop(bench: Bench) -> None:
    path = image(bench.disk / "image", 4 * GIB)
    with loop_device(path) as device:
        lines = {
            OURS: f"{FULL} {device}",
            "badblocks": f"badblocks -b 4096 -c 256 -t 0 {device}",
            "nwipe": f"nwipe -m verify_zero --autonuke --nogui --nowait {device}",
        }
        rates = bench.in_turn({name: rate(line, path) for name, line in lines.items()})
    row("Full verify, 4 GiB loop device", "GB/s", rates, "badblocks", "> 1")
    row("The same", "GB/s", rates, "nwipe", "> 1")


def tmpfs(bench: Bench) -> None:
    path = image(bench.memory / "image", 2 * GIB)
    ours, peer = partial(seconds, f"{FULL} {path}"), partial(seconds, f"b3sum {path}")
    for disk, measure in [("first", partial(as_first_disk, ours)), ("later", ours)]:
        times = bench.in_turn({OURS: measure, "b3sum": peer})
        row(f"Full verify, 2 GiB on tmpfs, {disk} disk", "s", times, "b3sum", "≤ 0.8")


def digests(bench: Bench) -> None:
    for contents, block, expect in (
        ("zeros", bytes(MIB), 0),
        ("random bytes", os.urandom(MIB), 1),
    ):
        path = image(bench.memory / "image", 2 * GIB, block)
        ours = partial(seconds, f"{FULL} {path} --digest md5,sha1,sha256", expect)
        peers = {
            name: partial(seconds, f"{name} {path}")
            for name in ("md5sum", "sha1sum", "sha256sum")
        }
        times = bench.in_turn({OURS: ours, **peers})
        work = f"MD5, SHA-1 and SHA-256 of 2 GiB of {contents} on tmpfs"
        row(work, "s", times, highest_peer(times), "≤ 1.15")


def sample(bench: Bench) -> None:
    path = image(bench.disk / "image", 10 * GIB)
    # A sample of the file itself would read all of its allocated data.
    with loop_device(path) as device:
        lines = {OURS: f"{SAMPLED} {device}", "our full verify": f"{FULL} {device}"}
        times = bench.in_turn(
            {
                name: partial(as_first_disk, partial(seconds, line))
                for name, line in lines.items()
            }
        )
    row(
        "Sampled verify at 10%, 10 GiB loop device",
        "s",
        times,
        "our full verify",
        "≤ 0.13",
    )


def erase(bench: Bench) -> None:
    path = image(bench.disk / "image", 4 * GIB)
    # The read-back cannot be switched off. On a device, this one reads about 3 MiB.
    with loop_device(path) as device:
        line = f"nullproof erase {device} --yes --mode sampled --coverage 0.0001"
        peers = {
            **fio_at_depths(Path(device), "write"),
            "shred": rate(f"shred -n0 -z {device}", path),
        }
        rates = bench.in_turn({OURS: rate(line, path), **peers})
    row("Erase, 4 GiB loop device", "GB/s", rates, "shred", "> 1")
    del rates["shred"]
    row("The same", "GB/s", rates, highest_peer(rates), "≥ 0.9")


def passes(bench: Bench) -> None:
    """Every list ends in zeros, so the time of one pass of zeros is taken off each."""
    size, count = 4 * GIB, 3
    with loop_device(image(bench.disk / "image", size)) as device:
        line = f"nullproof erase {device} --yes --mode sampled --coverage 0.0001"

        def rate_of(fill: str) -> float:
            alone = seconds(f"{line} --passes 00")
            more = seconds(f"{line} --passes {f'{fill},' * count}00") - alone
            return count * size / more / 1e9

        rates = bench.in_turn(
            {
                OURS: lambda: rate_of("random"),
                "our zeros": lambda: rate_of("00"),
                "our ff": lambda: rate_of("ff"),
            }
        )
    row("Random pass, 4 GiB loop device", "GB/s", rates, "our zeros", "≥ 0.9")
    # Storage may spot zeros and skip the write. Then only this row compares like with like.
    row("That random pass", "GB/s", rates, "our ff", "≥ 0.9")


def memory(bench: Bench) -> None:
    sparse = bench.disk / "sparse"
    run(f"truncate -s 1T {sparse}")
    lines = {
        "1 GiB": f"{FULL} {image(bench.disk / 'small', GIB)}",
        "10 GiB": f"{FULL} {image(bench.disk / 'large', 10 * GIB)}",
        "sampled, sparse 1 TiB": f"{SAMPLED} {sparse}",
    }
    peaks = bench.in_turn(
        {name: partial(peak_mib, line) for name, line in lines.items()}
    )
    for name, peak in peaks.items():
        row(f"Peak memory, {name}", "MiB", {OURS: peak, "limit": 64}, "limit", "≤ 1")


def growth(
    bench: Bench, work: str, lines: dict[str, str], factor: int, expect: int
) -> None:
    """Time and memory of our command, which does `factor` times the work of the other."""
    for what, unit, measure in (("time", "s", seconds), ("memory", "MiB", peak_mib)):
        figures = bench.in_turn(
            {
                name: partial(as_first_disk, partial(measure, line, expect))
                for name, line in lines.items()
            }
        )
        row(f"{work}: {what}", unit, figures, highest_peer(figures), f"≤ {factor}")


def many_disks(bench: Bench) -> None:
    paths = [str(image(bench.disk / f"image{index}", GIB)) for index in range(8)]
    lines = {OURS: f"{FULL} {' '.join(paths)}", "one disk": f"{FULL} {paths[0]}"}
    growth(bench, "8 disks of 1 GiB at once", lines, 8, expect=0)


def shared_hashing(bench: Bench) -> None:
    def alone(targets: str) -> float:
        return as_first_disk(partial(processor_seconds, f"{FULL} {targets}"))

    paths = [str(image(bench.disk / f"image{index}", GIB)) for index in range(8)]
    times = bench.in_turn(
        {
            OURS: partial(alone, " ".join(paths)),
            "each alone": lambda: sum(map(alone, paths)),
        }
    )
    row(
        "8 blank disks in one batch: processor time",
        "s",
        times,
        "each alone",
        "≤ 0.55",
    )
    many = [str(image(bench.disk / f"small{index}", 256 * MIB)) for index in range(24)]
    peaks = bench.in_turn(
        {
            OURS: partial(peak_mib, f"{FULL} {' '.join(many)}"),
            "limit": lambda: 64 + 23 * 16,
        }
    )
    row("24 disks in one batch: memory", "MiB", peaks, "limit", "≤ 1")


def vm_disks(bench: Bench) -> None:
    def filled(kind: str) -> Path:
        path = bench.disk / f"disk.{kind}"
        path.unlink(missing_ok=True)
        run(f"qemu-img create -q -f {kind} {path} 1T")
        run(
            f"qemu-io -f {kind} -c 'write -q -P 7 0 1G' -c 'write -q -P 7 500G 1G' {path}"
        )
        run(f"sync {path}")
        return cold(path)

    def ours(kind: str) -> float:
        return seconds(f"nullproof erase {filled(kind)} --format {kind} --yes")

    def by_hand(kind: str) -> float:
        path = filled(kind)
        return seconds(f"shred -n0 -z {path}") + seconds(f"b3sum {path}")

    for kind in ("vmdk", "vhdx"):
        times = bench.in_turn(
            {OURS: partial(ours, kind), "shred, b3sum": partial(by_hand, kind)}
        )
        row(
            f"Erase of a {kind.upper()} of 1 TiB that holds 2 GiB",
            "s",
            times,
            "shred, b3sum",
            "≤ 1",
        )


def extents(bench: Bench) -> None:
    def fragmented(count: int) -> str:
        path = bench.disk / f"image{count}"
        with path.open("wb") as file:
            file.truncate(count * 16384)
            for index in range(count):
                os.posix_fallocate(file.fileno(), index * 16384, 4096)
        return f"nbdinfo --map -- [ nullproof serve {path} ]"

    lines = {OURS: fragmented(100_000), "25,000": fragmented(25_000)}
    times = bench.in_turn(
        {name: partial(seconds, line) for name, line in lines.items()}
    )
    row("Mapping 100,000 unwritten extents", "s", times, "25,000", "≤ 5")


def residue(bench: Bench) -> None:
    striped = (b"\xa7" * 512 + bytes(512)) * (MIB // 1024)
    lines = {
        OURS: f"{FULL} {image(bench.disk / 'large', 4 * GIB, striped)}",
        "1 GiB": f"{FULL} {image(bench.disk / 'small', GIB, striped)}",
    }
    growth(bench, "Every second sector residue, 4 GiB", lines, 4, expect=1)
