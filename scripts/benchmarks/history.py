"""Rows for history."""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

from harness import MIB, OURS, Bench, image, run
from table import row

ENTRIES = 100_000
COMPACT = (",", ":")
# Each is named on b3sum's command line, which has a limit.
ENTRIES_PER_HASHER = 5_000


def seconds_unseen(*command: str) -> float:
    """Output is thrown away, since collecting it would take longer than making it."""
    started = time.perf_counter()
    subprocess.run(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True
    )
    return time.perf_counter() - started


def lengthen(state: Path, scratch: Path) -> None:
    """Continues the chain from its one entry, with other serials and true hashes."""
    log = state / "history.jsonl"
    entry = json.loads(log.read_text())
    # Each hash needs the one before it, so one b3sum reads them in turn from pipes.
    pipes = ["even", "odd"]
    for pipe in pipes:
        os.mkfifo(scratch / pipe)
    with log.open("a") as lines:
        while entry["number"] < ENTRIES:
            count = min(ENTRIES_PER_HASHER, ENTRIES - entry["number"])
            turns = [pipes[index % 2] for index in range(count)]
            with subprocess.Popen(
                ["b3sum", "--no-names", "--no-mmap", *turns],
                cwd=scratch,
                stdout=subprocess.PIPE,
                text=True,
            ) as hasher:
                assert hasher.stdout
                for pipe in turns:
                    entry["number"] += 1
                    entry["previous"] = entry.pop("hash")
                    entry["serial"] = f"SERIAL-{entry['number']}"
                    entry["report_blake3"] = entry["previous"]
                    (scratch / pipe).write_text(json.dumps(entry, separators=COMPACT))
                    entry["hash"] = hasher.stdout.readline().strip()
                    print(json.dumps(entry, separators=COMPACT), file=lines)
    head = json.loads((state / "history.head").read_text())
    head.update(number=entry["number"], hash=entry["hash"])
    (state / "history.head").write_text(json.dumps(head))


def listing(bench: Bench) -> None:
    state = bench.disk / "state"
    disk = image(bench.disk / "image", MIB)
    run(f"nullproof erase {disk} --yes --customer Example --asset-tag A-1042")
    lengthen(state, bench.memory)
    jq = partial(seconds_unseen, "jq", "-c", ".", str(state / "history.jsonl"))
    for form in ([], ["--csv"], ["--json"]):
        ours = partial(seconds_unseen, "nullproof", "history", *form)
        times = bench.in_turn({OURS: ours, "jq": jq})
        work = " ".join(["history", *form])
        row(f"`{work}`, {ENTRIES:,} entries", "s", times, "jq", "≤ 5")
