"""Runs the nullproof program, and reads what it prints."""

import json
import logging
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .settings import CannotErase

LOG = logging.getLogger(__name__)

Event = dict[str, Any]


@dataclass(frozen=True)
class Disk:
    path: str
    serial: str
    is_nvme: bool
    # The same for every namespace of an NVMe drive, and for no two other disks.
    drive: str


@dataclass(frozen=True)
class Program:
    binary: str
    erase_flags: Sequence[str]

    def inspect(self, path: str) -> Disk:
        status, lines, complaint = self._run(["inspect", "--json", "--", path])
        if status != 0 or len(lines) != 1:
            raise CannotErase(f"nullproof cannot inspect it: {complaint}")
        disk = lines[0]
        nvme = disk.get("nvme")
        return Disk(
            path=path,
            serial=disk["serial"],
            is_nvme=disk["protocol"] == "nvme" or path.startswith("/dev/nvme"),
            drive=f"NVMe {nvme['drive_serial']}" if nvme else path,
        )

    def plan(self, disks: Sequence[Disk], method: str) -> dict[str, Event]:
        """Gives each disk's `plan` or `refused` event, and changes nothing."""
        return self._erase(disks, [f"--method={method}", "--dry-run"], "plan")

    def erase(self, disks: Sequence[Disk], method: str) -> dict[str, Event]:
        """Gives each disk's `report` or `refused` event."""
        # Unlike --yes, a serial stops the erase if another disk has taken the name meanwhile.
        serials = [f"--confirm={disk.serial}" for disk in disks]
        return self._erase(disks, [f"--method={method}", *serials], "report")

    def _erase(self, disks: Sequence[Disk], flags: list[str], goal: str) -> dict[str, Event]:
        paths = [disk.path for disk in disks]
        arguments = ["erase", "--events", *self.erase_flags, *flags, "--", *paths]
        status, events, complaint = self._run(arguments)
        ends = {event["target"]: event for event in events if event["event"] in (goal, "refused")}
        all_well = all(
            end["event"] == "plan" or end.get("verdict") == "passed" for end in ends.values()
        )
        if set(ends) != set(paths) or all_well != (status == 0):
            raise CannotErase(f"nullproof ended with status {status} and no result: {complaint}")
        return ends

    def _run(self, arguments: list[str]) -> tuple[int, list[Event], str]:
        """Gives the exit status, the lines of JSON, and the end of the standard error."""
        command = [self.binary, *arguments]
        LOG.info("Running %s", command)
        with tempfile.TemporaryFile() as stderr:
            try:
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=stderr
                )
            except OSError as error:
                raise CannotErase(f"{self.binary} cannot be run: {error}") from error
            with process:
                # Progress comes each second for days, and the ramdisk lives in memory.
                lines = [
                    line
                    for line in map(json.loads, process.stdout or ())
                    if line.get("event") not in ("progress", "waiting")
                ]
            stderr.seek(0)
            complaint = " ".join(stderr.read()[-600:].decode(errors="replace").split())
        for line in lines:
            if line.get("event") == "warning":
                LOG.warning("%s: %s", line["target"], line["warning"])
        return process.returncode, lines, complaint
