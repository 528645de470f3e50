"""One cleaning: sorts the disks into drives, erases them in parallel, and sums up."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from ironic_python_agent import hardware

from . import keys
from .drive import DriveEraser, Outcome
from .evidence import Evidence
from .program import Disk, Program
from .settings import CannotErase, Node, Options, Policy
from .skips import reason_to_skip

LOG = logging.getLogger(__name__)

Results = dict[str, dict[str, Any]]


class Cleaning:
    def __init__(self, node: Node, devices: Sequence[hardware.BlockDevice]) -> None:
        options = Options.load()
        self._node = node
        self._devices = {device.name: device for device in devices}
        self._outcomes = {name: Outcome() for name in self._devices}
        self._policy = Policy.of(node)
        self.evidence = Evidence(options, node["uuid"])
        self._key = options.key or keys.boot_key(options.folder)
        self._state = options.folder / "state"
        flags = [
            f"--state-dir={self._state}",
            f"--report-dir={self.evidence.folder}",
            f"--key={self._key}",
            f"--field=media_source=Ironic node {node['uuid']}",
        ]
        self._program = Program(options.binary, [*flags, *options.erase_flags])
        self._eraser = DriveEraser(
            self._program,
            self.evidence,
            self._policy,
            options.erase_detached_namespaces,
            self._write_random_passes,
            self._outcomes,
        )

    def run(self) -> Results:
        """Raises unless every disk passed or was skipped by the agent's rules."""
        # This also shows that the collector takes files, before any disk is touched.
        self.evidence.add("allowed_signers", keys.signer_line(self._key, self._node["uuid"]))
        with ThreadPoolExecutor(self._policy.concurrency) as pool:
            list(pool.map(self._erase, self._drives()))

        results = {name: asdict(outcome) for name, outcome in self._outcomes.items()}
        problems = [
            f"{name}: {outcome.result}: {outcome.reason.removesuffix('.')}"
            for name, outcome in self._outcomes.items()
            if outcome.result not in ("passed", "skipped")
        ]
        summary = {
            "schema": "nullproof.ironic/1",
            "node": self._node["uuid"],
            "skip_block_devices": self._node.get("properties", {}).get("skip_block_devices", []),
            "disks": results,
        }
        try:
            # nullproof makes this key only to sign in place of one that went away.
            if (stand_in := self._state / "signing_key.pub").exists():
                self.evidence.add("stand_in_signer", keys.signer_line(stand_in, self._node["uuid"]))
            self.evidence.add("summary", json.dumps(summary, indent=2) + "\n")
        except CannotErase as error:
            problems.append(str(error))
        if problems:
            raise CannotErase("; ".join(problems))
        return results

    def _drives(self) -> list[list[Disk]]:
        """A skipped disk is in no list. nullproof is never told of it, and so never reaches it."""
        drives = defaultdict(list)
        for name, device in self._devices.items():
            with self._noting_errors([name]):
                if reason := reason_to_skip(self._node, device):
                    LOG.warning("Not erasing %s: %s", name, reason)
                    self._outcomes[name] = Outcome("skipped", reason)
                else:
                    disk = self._program.inspect(name)
                    drives[disk.drive].append(disk)
        return list(drives.values())

    def _erase(self, disks: list[Disk]) -> None:
        with self._noting_errors([disk.path for disk in disks]):
            self._eraser.erase(disks)

    @contextmanager
    def _noting_errors(self, names: list[str]) -> Iterator[None]:
        """Keeps one drive's trouble from stopping the others."""
        try:
            yield
        except Exception as error:
            LOG.exception("Cannot erase %s", ", ".join(names))
            for name in names:
                outcome = self._outcomes[name]
                if outcome.result != "passed":
                    outcome.reason = f"{outcome.reason} {error}".strip()

    def _write_random_passes(self, disk: Disk) -> bool:
        """Runs the agent's shred without its last pass of zeros, which is nullproof's."""
        info = {**self._node.get("driver_internal_info", {}), "agent_erase_devices_zeroize": False}
        node = {**self._node, "driver_internal_info": info}
        device = self._devices[disk.path]
        return bool(hardware.dispatch_to_managers("_shred_block_device", node, device))
