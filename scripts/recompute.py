#!/usr/bin/env python3
"""Recomputes a nullproof report's plan and digests, following docs/development/transcript.md.

Shares no code with nullproof, and needs the b3sum program. Does not check the signature.
Prints what it computed as JSON, and exits 0 if the report agrees, 1 if not, 2 on bad input.
"""

import argparse
import hashlib
import json
import math
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

MIB = 1 << 20
Span = tuple[int, int]
"""From the first number up to but not including the second."""


def plain_hash(chunks: Iterable[bytes]) -> bytes:
    with subprocess.Popen(
        ["b3sum", "--raw"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        assert run.stdin
        run.stdin.writelines(chunks)
        return run.communicate()[0]


def keyed_hash(seed: bytes, message: bytes, length: int = 32) -> bytes:
    # b3sum takes the key on its standard input, so the message needs a file.
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(message)
        command = [
            "b3sum",
            "--raw",
            "--keyed",
            "--num-threads=1",
            f"--length={length}",
            file.name,
        ]
        return subprocess.run(
            command, input=seed, stdout=subprocess.PIPE, check=True
        ).stdout


def u64(*numbers: int) -> bytes:
    return struct.pack(f"<{len(numbers)}Q", *numbers)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def cut(span: Span, step: int) -> Iterator[Span]:
    return ((start, min(start + step, span[1])) for start in range(*span, step))


def sample_runs(seed: bytes, n: int, m: int, sample: dict[str, Any]) -> list[Span]:
    s, k = sample["subsections"], sample["slots_per_subsection"]
    if not 2 <= k <= max(2, n // 1000) or s != max(1000, ceil_div(n, k * 16 * m)):
        sys.exit("the sample's shape does not follow from the scope")
    spans = [(max(0, e - m), min(n, e + m)) for e in [0, n, *sample["boundaries"]]]
    spans += [(w, w + 1) for w in sample["witness_lbas"]]
    suspects = sample.get("suspects", [])
    spans += [(run["lba"], run["lba"] + run["sectors"]) for run in suspects]
    stream = keyed_hash(seed, b"nullproof plan 1", 16 * s)
    for subsection, (first, second) in enumerate(struct.iter_unpack("<QQ", stream)):
        a, b = first % k, second % (k - 1)
        for j in (subsection * k + a, subsection * k + b + (b >= a)):
            spans.append((j * n // (s * k), (j + 1) * n // (s * k)))
    runs: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < span[1]):
        if runs and start <= runs[-1][1]:
            runs[-1] = (runs[-1][0], max(end, runs[-1][1]))
        else:
            runs.append((start, end))
    return runs


def data_of_fill(pattern: bytes, span: Span) -> Iterator[bytes]:
    tile = pattern * (MIB // len(pattern) + 2)
    return (tile[a % len(pattern) :][: b - a] for a, b in cut(span, MIB))


def data_of_disk(path: Path, span: Span) -> Iterator[bytes]:
    with path.open("rb") as disk:
        disk.seek(span[0])
        yield from (disk.read(b - a) for a, b in cut(span, MIB))


def further_digests(record: dict[str, Any], data: Iterable[bytes]) -> dict[str, str]:
    names = [name for name in ("md5", "sha1", "sha256") if record.get(name)]
    hashes = [hashlib.new(name, usedforsecurity=False) for name in names]
    for chunk in data if hashes else ():
        for each in hashes:
            each.update(chunk)
    return {each.name: each.hexdigest() for each in hashes}


def hasher_of_fill(pattern: bytes) -> Callable[[Span], bytes]:
    @cache
    def digest(phase: int, length: int) -> bytes:
        return plain_hash(data_of_fill(pattern, (phase, phase + length)))

    return lambda span: digest(span[0] % len(pattern), span[1] - span[0])


def hasher_of_disk(path: Path) -> Callable[[Span], bytes]:
    return lambda span: plain_hash(data_of_disk(path, span))


def recompute(
    report: dict[str, Any], hash_bytes: Callable[[Span], bytes]
) -> dict[str, Any]:
    record, z = report["verification"], report["disk"]["sector_size"]
    seed, size, sample = (
        bytes.fromhex(record["seed"]),
        record["bytes_in_scope"],
        record["sample"],
    )
    n, m = ceil_div(size, z), MIB // z
    s, k = (sample["subsections"], sample["slots_per_subsection"]) if sample else (0, 0)
    runs = sample_runs(seed, n, m, sample) if sample else [(0, n)]
    step = 1 << (m.bit_length() - 1)
    pieces = [piece for run in runs for piece in cut(run, step)] if sample else runs

    chain, digest = (
        keyed_hash(seed, b"nullproof transcript 1" + u64(z, size, s, k)),
        b"",
    )
    for a, b in pieces:
        digest = hash_bytes((a * z, min(b * z, size)))
        chain = keyed_hash(seed, chain + u64(a, b - a) + digest)
    bound = None
    if k > 2:
        bound = math.ceil(math.log(0.01) / math.log1p(-2 / k)) * ceil_div(n, s * k) * z
    return {
        "runs": len(runs),
        "first_runs": runs[:3],
        "sectors_in_scope": n,
        "sectors_read": sum(b - a for a, b in runs),
        "detectable_bytes": bound,
        "blake3": None if sample else digest.hex(),
        "transcript": chain.hex(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", type=Path)
    parser.add_argument(
        "disk", type=Path, nargs="?", help="read this instead of assuming the fill"
    )
    arguments = parser.parse_args()
    try:
        report = json.loads(arguments.report.read_bytes())
        record = report["verification"]
        scope = (0, record["bytes_in_scope"])
        if arguments.disk:
            hasher = hasher_of_disk(arguments.disk)
            data = data_of_disk(arguments.disk, scope)
        elif record["expected"] == "random":
            parser.error("the erase left random contents, so name the disk too")
        else:
            pattern = bytes.fromhex(record["expected"])
            hasher, data = hasher_of_fill(pattern), data_of_fill(pattern, scope)
        further = further_digests(record, data)
        found = recompute(report, hasher) | further
    except (OSError, ValueError, KeyError, TypeError, ZeroDivisionError) as error:
        parser.error(f"cannot recompute {arguments.report}: {error!r}")
    print(json.dumps(found))
    claims = [
        "sectors_in_scope",
        "sectors_read",
        "detectable_bytes",
        "blake3",
        "transcript",
        *further,
    ]
    if differing := [claim for claim in claims if record.get(claim) != found[claim]]:
        sys.exit(f"the report differs in: {', '.join(differing)}")


if __name__ == "__main__":
    main()
