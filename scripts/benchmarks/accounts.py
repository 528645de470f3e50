"""Rows for account."""

import os
from functools import partial
from pathlib import Path

from harness import OURS, Bench, image, peak_mib, run
from history import seconds_unseen
from table import row

DRIVES = int(os.environ.get("NULLPROOF_BENCH_DRIVES", "10000"))
DISK_BYTES = 64 << 10
DISKS_PER_BATCH = 100
MOST_MIB = 256


def job(folder: Path, drives: int) -> str:
    """Erases this many images, and gives the command that accounts for them."""
    folder.mkdir()
    state = f"--state-dir {folder}/state"
    paths = [
        str(image(folder / f"{index}.img", DISK_BYTES, bytes(DISK_BYTES)))
        for index in range(drives)
    ]
    for start in range(0, drives, DISKS_PER_BATCH):
        batch = " ".join(paths[start : start + DISKS_PER_BATCH])
        run(f"nullproof erase {batch} --yes --customer Example {state}")
    # The account's own table has a row for each drive, which makes it a manifest.
    run(f"nullproof account {state} --output {folder}/list.csv")
    for path in paths:
        os.remove(path)
    return f"nullproof account {state} --manifest {folder}/list.csv"


def files(folder: Path) -> str:
    return " ".join(f"--output {folder}/account.{it}" for it in ("json", "csv", "pdf"))


def milliseconds_each(line: str, drives: int) -> float:
    return 1000 * seconds_unseen(*line.split()) / drives


def closing(bench: Bench) -> None:
    few = DRIVES // 10
    large, small = bench.memory / "large", bench.memory / "small"
    account, of_few = job(large, DRIVES), job(small, few)
    state = large / "state"
    check = f"nullproof check {state}/reports --signers {state}/allowed_signers"
    for work, line, shorter in [
        ("`account`", account, of_few),
        (
            "`account` with JSON, CSV and PDF",
            f"{account} {files(large)}",
            f"{of_few} {files(small)}",
        ),
    ]:
        title, peer = f"{work}, {DRIVES:,} drives", f"{few:,} drives"
        times = bench.in_turn(
            {
                OURS: partial(milliseconds_each, line, DRIVES),
                "`check`": partial(milliseconds_each, check, DRIVES),
                peer: partial(milliseconds_each, shorter, few),
            }
        )
        row(f"{title}: time a drive", "ms", times, "`check`", "≤ 2")
        row(f"{title}: growth", "ms", times, peer, "≤ 1.5")
        memory = {OURS: peak_mib(line), "bound": MOST_MIB}
        row(f"{title}: memory", "MiB", memory, "bound", "≤ 1")
