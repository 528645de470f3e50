"""Rows for batches of many disks."""

import shutil
from functools import partial

from harness import OURS, Bench, image, processor_seconds
from table import row

DISK_BYTES = 64 << 10
FEW = 10


def milliseconds_each(bench: Bench, paths: list[str], options: str) -> float:
    """The rate keeps the erases under way together, as on real disks."""
    state = bench.memory / "state"
    shutil.rmtree(state, ignore_errors=True)
    line = f"nullproof erase {' '.join(paths)} --yes --rate 64K --state-dir {state}"
    return 1000 * processor_seconds(f"{line} {options}") / len(paths)


def growth(bench: Bench) -> None:
    paths = [
        str(image(bench.memory / f"{index}.img", DISK_BYTES, bytes(DISK_BYTES)))
        for index in range(1000)
    ]
    peer = f"{FEW} disks"
    for count, options in [(100, ""), (1000, ""), (1000, "--once")]:
        times = bench.in_turn(
            {
                OURS: partial(milliseconds_each, bench, paths[:count], options),
                peer: partial(milliseconds_each, bench, paths[:FEW], options),
            }
        )
        work = f"erase {options}".strip()
        title = f"`{work}`, {count:,} disks of 64 KiB: processor time a disk"
        row(title, "ms", times, peer, "≤ 1.5")
