"""Rows for remote targets, on an export that takes 5 ms for each request."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from harness import GIB, MIB, OURS, Bench, as_first_disk, image, peak_mib, seconds
from serving import running
from table import row


@contextmanager
def slow_export(bench: Bench) -> Iterator[str]:
    """Gives the URI of a blank export in which every block is allocated."""
    disk, socket = image(bench.memory / "export", GIB), bench.memory / "slow.sock"
    plugin = f"--filter=delay file {disk} delay-read=5ms delay-write=5ms"
    with running(f"nbdkit --foreground --unix {socket} {plugin}", socket):
        yield f"nbd+unix:///?socket={socket}"


def rate(line: str) -> float:
    return GIB / seconds(line) / 1e9


def verify(bench: Bench) -> None:
    with slow_export(bench) as uri:
        line = f"nullproof verify {uri} --mode full"
        ours = partial(rate, line)
        peer = partial(rate, f"nbdcopy --no-extents {uri} null:")
        for disk, measure in [("first", partial(as_first_disk, ours)), ("later", ours)]:
            rates = bench.in_turn({OURS: measure, "nbdcopy": peer})
            work = f"Full verify over NBD, 5 ms a request, {disk} disk"
            row(work, "GB/s", rates, "nbdcopy", "≥ 1")
        peaks = bench.in_turn({OURS: lambda: peak_mib(line), "limit": lambda: 64})
    row("Peak memory of that verify", "MiB", peaks, "limit", "≤ 1")


def erase(bench: Bench) -> None:
    """The smallest sample leaves little but the overwrite, which is all that the peer does."""
    source = image(bench.memory / "source", GIB, os.urandom(MIB))
    sample = "--mode sampled --coverage 0.1"
    with slow_export(bench) as uri:
        rates = bench.in_turn(
            {
                "nbdcopy": lambda: rate(f"nbdcopy --flush {source} {uri}"),
                OURS: lambda: rate(f"nullproof erase {uri} --yes {sample}"),
            }
        )
    row("Erase over NBD, 5 ms a request", "GB/s", rates, "nbdcopy", "≥ 1")
