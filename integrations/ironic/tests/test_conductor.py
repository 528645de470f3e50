"""A real conductor has the real agent clean QEMU guests. scripts/test-ironic prepares both."""

import json
import os
import subprocess
import tarfile
import tempfile
import unittest
from pathlib import Path
from typing import Any
from unittest import mock

from collector import Collector, collecting
from conductor import API_PORT, Conductor, conducting
from machine import KERNEL_PARAMETERS, Machine
from rig import DATA, NULLPROOF, ZEROS


@unittest.skipUnless("NULLPROOF_CONDUCTOR" in os.environ, "needs root and NULLPROOF_SLOW_TESTS=1")
class Cleaning(unittest.TestCase):
    folder: Path
    collector: Collector
    conductor: Conductor

    @classmethod
    def setUpClass(cls) -> None:
        cls.enterClassContext(mock.patch.dict(os.environ, no_proxy="127.0.0.1"))
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.collector = cls.enterClassContext(collecting(cls.folder / "collected"))
        cls.conductor = cls.enterClassContext(
            conducting(cls.folder / "conductor", cls.collector.server_port)
        )

    def test_an_honest_node_becomes_available(self) -> None:
        machine = Machine(self.folder / "honest", 1)
        machine.add_ata_drive("ata", "--hpa=1000")
        # A power cut in an earlier cleaning leaves a drive like this.
        machine.add_ata_drive("stranded", "--profile=toshiba-2005")
        machine.lock("stranded", "nullproof")
        machine.add_nvme_drive("first", "second")
        machine.add_plain_disk("plain")
        machine.add_plain_disk("kept")
        kept = machine.read("kept")
        node = self.clean(machine, skip_block_devices=[{"serial": "kept"}])

        self.assertEqual((node["provision_state"], node["last_error"]), ("available", None))
        for name in ["ata", "stranded", "first", "second", "plain"]:
            self.assertTrue(machine.read(name) == ZEROS, f"{name} is not blank")
        self.assertTrue(machine.read("kept") == kept, "the skipped disk has changed")
        self.assertFalse(machine.has_password("stranded"))
        self.assertEqual(
            self.audit(node["uuid"]),
            {
                "/dev/sda": ("passed", "firmware"),
                "/dev/sdb": ("passed", "firmware"),
                "/dev/nvme0n1": ("passed", "firmware"),
                "/dev/nvme0n2": ("passed", "firmware"),
                "/dev/vda": ("passed", "host"),
            },
        )

    def test_a_lying_node_does_not(self) -> None:
        machine = Machine(self.folder / "lying", 2)
        machine.add_ata_drive("ata", "--fault=noop-erase")
        machine.add_nvme_drive("first", "second", lying="second")
        node = self.clean(machine)

        self.assertEqual((node["provision_state"], node["maintenance"]), ("clean failed", True))
        self.assertRegex(node["last_error"], "erase_devices failed .* nullproof: ")
        for disk in ["/dev/sda", "/dev/nvme0n2"]:
            self.assertRegex(node["last_error"], f"{disk}: failed: [^;]*witness")
        self.assertNotIn("/dev/nvme0n1", node["last_error"])
        for name in ["ata", "second"]:
            self.assertTrue(DATA[:4096] in machine.read(name), f"{name} did not lie")
        self.assertTrue(machine.read("first") == ZEROS, "the honest namespace is not blank")
        self.assertEqual(
            self.audit(node["uuid"]),
            {
                "/dev/sda": ("failed", "firmware"),
                "/dev/nvme0n1": ("passed", "firmware"),
                "/dev/nvme0n2": ("failed", "firmware"),
            },
        )

    def clean(self, machine: Machine, **properties: Any) -> Any:
        """Gives the node as Ironic shows it once the cleaning is over and the ramdisk is gone."""
        uuid = self.conductor.enroll(machine.number, KERNEL_PARAMETERS, properties)
        boot = self.conductor.start_cleaning(uuid)
        with machine.powered_on(boot, [API_PORT, self.collector.server_port]) as guest:
            guest.wait_for("the cleaning was over", lambda: self.conductor.has_settled(uuid))
        return self.conductor.node(uuid)

    def audit(self, uuid: str) -> dict[str, tuple[str, str]]:
        """Checks both copies of the evidence. Gives each disk's verdict, and who erased it."""
        [folder] = self.collector.folder.glob(f"{uuid}/*")
        collected = {path.name: path.read_bytes() for path in folder.iterdir()}
        self.assertEqual(self.archived(uuid, f"nullproof/{uuid}/{folder.name}"), collected)

        check = [NULLPROOF, "check", "--json", str(folder), f"--signers={folder}/allowed_signers"]
        # It exits 1 for a true report of a failure too, so each report's line is judged.
        lines = subprocess.run(check, capture_output=True, check=False).stdout.splitlines()
        checked = {Path(line["file"]).name: line for line in map(json.loads, lines)}
        disks = {}
        for disk, outcome in json.loads(collected["summary"])["disks"].items():
            [name] = outcome["reports"]
            report = json.loads(collected[name])
            self.assertEqual(outcome["result"], report["verdict"])
            self.assertEqual(report["certificate"]["media_source"], f"Ironic node {uuid}")
            self.assertEqual((checked[name]["checks"], checked[name]["signer"]), ("ok", uuid))
            disks[disk] = (report["verdict"], report["erase"]["performed_by"])
        return disks

    def archived(self, uuid: str, folder: str) -> dict[str, bytes]:
        """Gives the files of one folder in the logs that the conductor fetched."""
        [archive] = self.conductor.log_archives(uuid)
        with tarfile.open(archive) as logs:
            return {
                Path(member.name).name: file.read()
                for member in logs
                if Path(member.name).parent == Path(folder) and (file := logs.extractfile(member))
            }
