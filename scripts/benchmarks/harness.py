"""Timing, taking turns, and the table."""

import json
import operator
import os
import shlex
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MIB = 1 << 20
GIB = 1 << 30
OURS = "nullproof"
COMPARISONS = {">": operator.gt, "≥": operator.ge, "≤": operator.le}

Figures = dict[str, float]


@dataclass
class Bench:
    runs: int
    disk: Path
    memory: Path

    def in_turn(self, contenders: Mapping[str, Callable[[], float]]) -> Figures:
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


def row(work: str, unit: str, figures: Figures, peer: str, target: str) -> None:
    """Prints the ratio of our figure to the peer's, against a target such as `≥ 0.95`."""
    sign, bound = target.split()
    ratio = figures[OURS] / figures[peer]
    met = "yes" if COMPARISONS[sign](ratio, float(bound)) else "**no**"
    ours, theirs = (f"{figures[name]:.3g} {unit}" for name in (OURS, peer))
    print(
        f"| {work} | {ours} | {peer}: {theirs} | {ratio:.2f} | {target} | {met} |",
        flush=True,
    )


def highest_peer(figures: Figures) -> str:
    return max((name for name in figures if name != OURS), key=figures.__getitem__)
