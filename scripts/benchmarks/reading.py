"""Rows for verify and erase."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import (
    GIB,
    MIB,
    OURS,
    Bench,
    cold,
    fio,
    highest_peer,
    image,
    peak_mib,
    row,
    run,
    seconds,
)

FULL = "nullproof verify --mode full"
SAMPLED = "nullproof verify --mode sampled"


def rate(line: str, path: Path) -> Callable[[], float]:
    """GB/s of a command that goes over as many bytes as `path` has, from cold."""
    return lambda: cold(path).stat().st_size / seconds(line) / 1e9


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
    device = run(f"losetup --find --show --direct-io=on {path}").stdout.strip()
    try:
        # Without a device, nwipe would take every disk of the machine.
        if not device.startswith("/dev/loop"):
            raise SystemExit(f"losetup gave {device!r}")
        lines = {
            OURS: f"{FULL} {device}",
            "badblocks": f"badblocks -b 4096 -c 256 -t 0 {device}",
            "nwipe": f"nwipe -m verify_zero --autonuke --nogui --nowait {device}",
        }
        rates = bench.in_turn({name: rate(line, path) for name, line in lines.items()})
    finally:
        run(f"losetup --detach {device}")
    for peer in ("badblocks", "nwipe"):
        row("Full verify, 4 GiB loop device", "GB/s", rates, peer, "> 1")


def tmpfs(bench: Bench) -> None:
    path = image(bench.memory / "image", 2 * GIB)
    lines = {OURS: f"{FULL} {path}", "b3sum": f"b3sum {path}"}
    times = bench.in_turn(
        {name: partial(seconds, line) for name, line in lines.items()}
    )
    row("Full verify, 2 GiB on tmpfs", "s", times, "b3sum", "≤ 0.9")


def sample(bench: Bench) -> None:
    path = image(bench.disk / "image", 10 * GIB)
    lines = {OURS: f"{SAMPLED} {path}", "our full verify": f"{FULL} {path}"}
    times = bench.in_turn(
        {name: partial(seconds, line) for name, line in lines.items()}
    )
    row("Sampled verify at 10%, 10 GiB", "s", times, "our full verify", "≤ 0.13")


def erase(bench: Bench) -> None:
    path = image(bench.disk / "image", 4 * GIB)
    # The read-back cannot be switched off. This one reads about 3 MiB.
    ours = rate(f"nullproof erase {path} --yes --mode sampled --coverage 0.0001", path)
    shred = rate(f"shred -n0 -z {path}", path)
    rates = bench.in_turn({OURS: ours, **fio_at_depths(path, "write"), "shred": shred})
    row("Erase, 4 GiB", "GB/s", rates, "shred", "> 1")
    del rates["shred"]
    row("Erase, 4 GiB", "GB/s", rates, highest_peer(rates), "≥ 0.9")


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
            {name: partial(measure, line, expect) for name, line in lines.items()}
        )
        row(f"{work}: {what}", unit, figures, highest_peer(figures), f"≤ {factor}")


def many_disks(bench: Bench) -> None:
    paths = [str(image(bench.disk / f"image{index}", GIB)) for index in range(8)]
    lines = {OURS: f"{FULL} {' '.join(paths)}", "one disk": f"{FULL} {paths[0]}"}
    growth(bench, "8 disks of 1 GiB at once", lines, 8, expect=0)


def residue(bench: Bench) -> None:
    striped = (b"\xa7" * 512 + bytes(512)) * (MIB // 1024)
    lines = {
        OURS: f"{FULL} {image(bench.disk / 'large', 4 * GIB, striped)}",
        "1 GiB": f"{FULL} {image(bench.disk / 'small', GIB, striped)}",
    }
    growth(bench, "Every second sector residue, 4 GiB", lines, 4, expect=1)
