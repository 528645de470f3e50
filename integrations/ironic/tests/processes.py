"""Runs programs for a test, to their end or beside it."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# Only something that hangs takes this long, even under emulation on a busy machine.
PATIENCE_SECONDS = 900


@dataclass(frozen=True)
class Process:
    child: subprocess.Popen[bytes]
    log: Path

    def wait_for(self, what: str, has_happened: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not has_happened():
            if self.child.poll() is not None:
                raise AssertionError(f"{self.log.stem} ended before {what}:\n{self.last_words()}")
            if time.monotonic() > deadline:
                raise AssertionError(f"timed out before {what}:\n{self.last_words()}")
            time.sleep(1)

    def last_words(self) -> str:
        return self.log.read_text(errors="replace")[-6000:]


def run(*command: str | Path, text: str = "") -> str:
    """Gives its output, with `text` as its input. Its complaints show only if it fails."""
    ended = subprocess.run(
        command, input=text, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False
    )
    assert ended.returncode == 0, f"{command} failed: {ended.stdout}{ended.stderr}"
    return ended.stdout.strip()


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[Process]:
    """Runs it in the log's folder, and kills it and its children afterwards."""
    with log.open("wb") as output:
        child = subprocess.Popen(
            command,
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0,
        )
    try:
        yield Process(child, log)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
