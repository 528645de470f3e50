"""Erases one drive by the node's settings: a disk, or the named namespaces of an NVMe drive."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .evidence import Evidence
from .program import Disk, Event, Program
from .settings import KERNEL_PREFIX, CannotErase, Policy

# The refusals that concern only the firmware's erase, and that an overwrite gets around.
FIRMWARE_OBSTACLES = ("frozen", "unsupported", "bridge", "siblings")


@dataclass
class Outcome:
    """What became of one disk. Only a report that was delivered makes `result` `passed`."""

    result: str = "not erased"
    reason: str = ""
    reports: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DriveEraser:
    program: Program
    evidence: Evidence
    policy: Policy
    erase_detached_namespaces: bool
    write_random_passes: Callable[[Disk], bool]
    outcomes: dict[str, Outcome]

    def erase(self, disks: Sequence[Disk]) -> None:
        policy = self.policy
        wants_firmware = policy.nvme_secure_erase if disks[0].is_nvme else policy.ata_secure_erase
        if wants_firmware and self._firmware_can_erase(disks):
            self._run(disks, "auto")
            disks = [disk for disk in disks if self.outcomes[disk.path].result != "passed"]
            if not (disks and policy.may_fall_back):
                return
        self._overwrite(disks)

    def _firmware_can_erase(self, disks: Sequence[Disk]) -> bool:
        """Says no where the agent would shred, and raises where it would give up."""
        is_nvme = disks[0].is_nvme
        ends = self.program.plan(disks, "auto").values()
        refusals = [end for end in ends if end["event"] == "refused"]
        for refusal in refusals:
            if refusal.get("obstacle") not in FIRMWARE_OBSTACLES:
                raise CannotErase(_words(refusal))
        if not refusals and all(end["plan"]["performed_by"] == "firmware" for end in ends):
            for end in ends:
                self._guard_detached_namespaces(end["plan"])
            return True
        has_no_such_erase = all(end["obstacle"] == "unsupported" for end in refusals)
        if self.policy.may_fall_back or (has_no_such_erase and not is_nvme):
            return False
        cause = "the drive has no erase that reaches only the namespaces to be cleaned"
        raise CannotErase(
            f"{_words(refusals[0]) if refusals else cause}; "
            "[deploy]continue_if_disk_secure_erase_fails would allow an overwrite"
        )

    def _guard_detached_namespaces(self, plan: Event) -> None:
        """The agent cannot see a detached namespace, so no skip rule can protect one."""
        nvme = plan["disk"].get("nvme")
        if nvme and nvme.get("detached_namespaces") != [] and not self.erase_detached_namespaces:
            raise CannotErase(
                "the drive has, or may have, detached namespaces that its erase could destroy: "
                f"attach them, or set {KERNEL_PREFIX}erase-detached-namespaces=true"
            )

    def _overwrite(self, disks: Sequence[Disk]) -> None:
        unfinished = []
        if self.policy.random_passes > 0:
            # shred writes even to a mounted disk, so nullproof's refusals come first.
            for end in self.program.plan(disks, "overwrite").values():
                if end["event"] == "refused":
                    raise CannotErase(_words(end))
            unfinished = [disk for disk in disks if not self.write_random_passes(disk)]
        self._run(disks, "overwrite")
        for disk in unfinished:
            outcome = self.outcomes[disk.path]
            if outcome.result == "passed":
                outcome.result, outcome.reason = "error", "shred's random passes failed"

    def _run(self, disks: Sequence[Disk], method: str) -> None:
        for disk in disks:
            self.outcomes[disk.path].result = "error"
        ends = self.program.erase(disks, method)
        for disk in disks:
            end, outcome = ends[disk.path], self.outcomes[disk.path]
            if end["event"] == "refused":
                outcome.result, outcome.reason = end["kind"], _words(end)
                continue
            path = Path(end["path"])
            outcome.reports.append(path.name)
            self.evidence.send_report(path)
            report = json.loads(path.read_bytes())
            # `auto` plans again, and a sibling that came or went can change its choice.
            fell_back = method == "auto" and report["erase"]["performed_by"] != "firmware"
            if fell_back and not self.policy.may_fall_back:
                outcome.reason = "it was overwritten, though the plan was the firmware's erase"
            else:
                outcome.result, outcome.reason = report["verdict"], " ".join(report["reasons"])


def _words(refusal: Event) -> str:
    remedy = refusal.get("remedy")
    return f"{refusal['error']} ({remedy})" if remedy else str(refusal["error"])
