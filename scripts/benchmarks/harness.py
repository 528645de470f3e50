"""Timing, and taking turns."""

import json
import os
import shlex
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MIB = 1 << 20
GIB = 1 << 30
OURS = "nullproof"


@dataclass
class Bench:
    runs: int
    disk: Path
    memory: Path

    def in_turn(
        self, contenders: Mapping[str, Callable[[], float]]
    ) -> dict[str, float]:
        """Medians. Taking turns spreads the machine's moods over all contenders."""
        rounds = [
            {name: measure() for name, measure in contenders.items()}
            for _ in range(self.runs)
        ]
        return {name: statistics.median(r[name] for r in rounds) for name in contenders}


def run(line: str, expect: int = 0) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        shlex.split(line), capture_output=True, text=True, check=False
    )
    if done.returncode != expect:
        raise SystemExit(f"{line}: exit {done.returncode}\n{done.stdout}{done.stderr}")
    return done


def seconds(line: str, expect: int = 0) -> float:
    """The whole command, from start to exit."""
    started = time.perf_counter()
    run(line, expect)
    return time.perf_counter() - started


def processor_seconds(*lines: str) -> float:
    """User and system time of the commands, run one after another."""
    before = os.times()
    for line in lines:
        run(line)
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system


@contextmanager
def loop_device(path: Path) -> Iterator[str]:
    device = run(f"losetup --find --show --direct-io=on {path}").stdout.strip()
    try:
        # Without a device, nwipe would take every disk of the machine.
        if not device.startswith("/dev/loop"):
            raise SystemExit(f"losetup gave {device!r}")
        yield device
    finally:
        run(f"losetup --detach {device}")


def peak_mib(line: str, expect: int = 0) -> float:
    return int(run(f"/usr/bin/time -qf %M {line}", expect).stderr.split()[-1]) / 1024


def fio(options: str) -> Any:
    """The job's results, which leave out fio's own start-up."""
    text = run(
        f"fio --name=peer --output-format=json --group_reporting {options}"
    ).stdout
    return json.loads(text[text.index("{") :])["jobs"][0]


def image(path: Path, size: int, block: bytes = bytes(MIB)) -> Path:
    """A file with every block allocated and written."""
    with path.open("wb") as file:
        for _ in range(size // len(block)):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())
    return cold(path)


def cold(path: Path) -> Path:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


def as_first_disk(measure: Callable[[], float]) -> float:
    """Measures with none of the hashes that earlier runs have kept."""
    Path(os.environ["NULLPROOF_STATE_DIR"], "blank-hashes-1").unlink(missing_ok=True)
    return measure()


def highest_peer(figures: Mapping[str, float]) -> str:
    return max((name for name in figures if name != OURS), key=figures.__getitem__)
