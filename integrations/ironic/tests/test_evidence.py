"""What is left for an auditor once the ramdisk is gone."""

import base64
import io
import json
import os
import shutil
import subprocess
import tarfile
from pathlib import Path
from unittest import mock

from ironic_python_agent import utils
from processes import run, running
from rig import NODE_UUID, NULLPROOF, AgentTest, contents

from nullproof_ironic.evidence import ATTEMPTS

SAMPLE = Path(__file__).parents[3] / "tests/formats/ironic/1.json"


class Evidence(AgentTest):
    def audit(self, report: Path, signers: Path) -> None:
        shutil.rmtree(self.folder / "ramdisk")
        run(NULLPROOF, "check", report.parent, "--signers", signers)
        verify = ["ssh-keygen", "-Y", "verify", "-I", NODE_UUID, "-n", "nullproof"]
        subprocess.run(
            [*verify, "-f", signers, "-s", f"{report}.sig"],
            input=report.read_bytes(),
            check=True,
            stdout=subprocess.DEVNULL,
        )
        source = json.loads(report.read_bytes())["certificate"]["media_source"]
        self.assertEqual(source, f"Ironic node {NODE_UUID}")

    def test_the_collector_gets_all_that_a_check_needs(self) -> None:
        self.erase(self.attach())
        [report] = self.collected("*.json")
        self.audit(report, report.with_name("allowed_signers"))

    def test_the_summary_is_written_as_in_the_stored_sample(self) -> None:
        erased, member, read_only = self.attach(), self.attach(), self.attach("--read-only")
        self.lsblk_says["--fs", member.name] = "disk linux_raid_member\nraid1 ext4\n"
        self.node["properties"] = {"skip_block_devices": [{"serial": "KEEP-1"}]}
        with self.fails("read-only"):
            self.erase_all()
        [report], [summary] = self.collected("*.json"), self.collected("summary")
        names_in_sample = {
            erased.name: "/dev/sda",
            member.name: "/dev/sdb",
            read_only.name: "/dev/sdc",
            report.name: "20300131T120000Z-DISK_1-0123456789abcdef.json",
        }
        text = summary.read_text()
        for ours, theirs in names_in_sample.items():
            text = text.replace(f'"{ours}"', f'"{theirs}"')
        self.assertEqual(text, SAMPLE.read_text())

    def test_the_agents_logs_carry_the_same_and_no_private_key(self) -> None:
        self.kernel["ipa-nullproof-reports"] = "logs"
        self.erase(self.attach())
        self.patch(utils, "is_journalctl_present", lambda: True)
        self.patch(utils, "get_journalctl_output", lambda lines: io.BytesIO())
        archive = io.BytesIO(base64.b64decode(utils.collect_system_logs()))
        with tarfile.open(fileobj=archive) as logs:
            for member in logs:
                file = logs.extractfile(member)
                assert file is not None
                text, path = file.read(), self.folder / member.name
                self.assertNotIn(b"PRIVATE KEY", text)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text)
        [report] = self.folder.glob(f"nullproof/{NODE_UUID}/*/*.json")
        self.audit(report, report.with_name("allowed_signers"))

    def test_a_key_and_a_mode_of_the_operators(self) -> None:
        key, signers = self.folder / "key", self.folder / "signers"
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        signers.write_text(f"{NODE_UUID} {key.with_suffix('.pub').read_text()}")
        self.configure(key=str(key), mode="sampled")
        self.erase(self.attach())
        [report] = self.collected("*.json")
        self.audit(report, signers)
        self.assertEqual(json.loads(report.read_bytes())["verification"]["mode"], "sampled")

    def test_a_certified_p256_key_in_an_agent(self) -> None:
        key, authority, socket = (self.folder / it for it in ("key", "authority", "agent"))
        for path in (key, authority):
            run("ssh-keygen", "-q", "-t", "ecdsa", "-N", "", "-f", path)
        run("ssh-keygen", "-s", authority, "-I", "node", "-n", NODE_UUID, f"{key}.pub")
        signers = self.folder / "signers"
        signers.write_text(f"* cert-authority {authority.with_suffix('.pub').read_text()}")
        self.configure(key=f"{key}-cert.pub")
        disk = self.attach()
        with (
            running(["ssh-agent", "-D", "-a", socket], self.folder / "agent.log") as agent,
            mock.patch.dict(os.environ, SSH_AUTH_SOCK=str(socket)),
        ):
            agent.wait_for("it listened", socket.exists)
            hidden = key.rename(self.folder / "hidden")
            with self.fails("lacks the key"):
                self.erase(disk)
            self.assertEqual(contents(disk), "data")
            run("ssh-add", hidden)
            self.erase(disk)
        [report] = self.collected("*.json")
        run(NULLPROOF, "check", report, "--signers", report.with_name("allowed_signers"))
        self.audit(report, signers)

    def test_a_collector_that_takes_nothing_stops_the_erase(self) -> None:
        disk = self.attach()
        for status in [403, 302]:
            self.collector.objections["allowed_signers"] = [status] * ATTEMPTS
            with self.fails(f"did not take allowed_signers: HTTP {status}"):
                self.erase(disk)
        self.assertEqual(contents(disk), "data")

    def test_a_pass_whose_report_is_not_delivered_fails(self) -> None:
        self.collector.objections[".json"] = [507] * ATTEMPTS
        with self.fails("HTTP 507"):
            self.erase(self.attach())

    def test_a_short_outage_does_no_harm(self) -> None:
        self.collector.objections[".json"] = [503] * (ATTEMPTS - 1)
        self.erase(self.attach())
        self.assertEqual(self.verdicts(), ["passed"])
