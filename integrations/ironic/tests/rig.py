"""The real agent's dispatch and generic manager, fenced in to loop devices that a test attached.

The agent erases every disk that it finds, so here it can neither load managers nor look for disks.
"""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn
from unittest import mock

from collector import collecting
from ironic_python_agent import config, errors, hardware, utils
from oslo_log import log
from processes import run

from nullproof_ironic import evidence
from nullproof_ironic.manager import NullproofHardwareManager

NULLPROOF = os.environ["NULLPROOF"]
NODE_UUID = "6f1d1c0e-58a4-4a0b-9d5e-0c1b2a394857"
SIZE = 2 << 20
DATA = b"tenant's secret." * (SIZE // 16)
ZEROS = bytes(SIZE)

log.register_options(config.CONF)  # As the agent does when it starts.
logging.disable()


def contents(device: hardware.BlockDevice) -> str:
    """Gives `data`, `zeros` or `other`, which keeps megabytes out of a failure's message."""
    return {DATA: "data", ZEROS: "zeros"}.get(Path(device.name).read_bytes(), "other")


class Escape(BaseException):
    """The agent tried to leave the fence. No `except Exception` hides this."""


def forbidden(*arguments: object, **keywords: object) -> NoReturn:
    raise Escape(arguments, keywords)


@unittest.skipUnless(
    os.geteuid() == 0 and os.path.exists("/dev/loop-control"), "needs root and loop devices"
)
class AgentTest(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.devices: list[hardware.BlockDevice] = []
        self.commands: list[tuple[str, ...]] = []
        self.info: dict[str, Any] = {"agent_erase_devices_iterations": 0}
        self.node: dict[str, Any] = {"uuid": NODE_UUID, "driver_internal_info": self.info}
        self.collector = self.enterContext(collecting(self.folder / "collected"))
        self.kernel = {"ipa-nullproof-reports": f"http://127.0.0.1:{self.collector.server_port}"}
        self.configure(binary=NULLPROOF, folder=str(self.folder / "ramdisk"))
        self.enterContext(mock.patch.dict(os.environ, no_proxy="127.0.0.1"))
        self.patch(evidence, "FIRST_PAUSE_SECONDS", 0)
        self._fence_in_the_agent()

    def _fence_in_the_agent(self) -> None:
        self.manager = NullproofHardwareManager()
        self.generic = hardware.GenericHardwareManager()
        for name in dir(self.generic):
            if "erase" in name or name in ("initialize", "evaluate_hardware_support"):
                self.patch(self.generic, name, forbidden)
        self.patch(self.generic, "list_block_devices", lambda **_: list(self.devices))
        self.patch(self.generic, "collect_system_logs", lambda *_: None)
        managers = [
            {"name": type(manager).__name__, "manager": manager, "support": support}
            for manager, support in [(self.manager, 4), (self.generic, 1)]
        ]
        self.patch(hardware, "get_managers_detail", lambda: managers)
        self.patch(hardware, "_get_extensions", forbidden)
        self.patch(hardware, "list_all_block_devices", forbidden)
        self.patch(hardware, "NODE", self.node)  # A new node makes the agent look for disks.
        self.patch(utils, "get_agent_params", lambda: self.kernel)
        # What lsblk says of file systems comes from udev, which may not be running.
        self.lsblk_says: dict[tuple[str, str], str | Exception] = {}
        real_execute: Callable[..., Any] = utils.execute

        def execute(*command: str, **keywords: object) -> Any:
            ours = [device.name for device in self.devices]
            if command[0] not in ("lsblk", "shred") or command[-1] not in ours:
                raise Escape(command)
            self.commands.append(command)
            answer = self.lsblk_says.get((command[1], command[-1]))
            if isinstance(answer, Exception):
                raise answer
            return (answer, "") if answer else real_execute(*command, **keywords)

        self.patch(utils, "execute", execute)

    def patch(self, owner: object, name: str, value: object) -> None:
        self.enterContext(mock.patch.object(owner, name, value))

    def configure(self, **options: str) -> None:
        for name, value in options.items():
            config.CONF.set_override(name, value, group="nullproof")
            self.addCleanup(config.CONF.clear_override, name, group="nullproof")

    def image(self) -> Path:
        path = self.folder / f"{len(self.devices)}.img"
        path.write_bytes(DATA)
        return path

    def attach(self, *flags: str, file: Path | None = None) -> hardware.BlockDevice:
        name = run("losetup", "--find", "--show", *flags, file or self.image())
        self.addCleanup(run, "losetup", "--detach", name)
        self.devices.append(hardware.BlockDevice(name, "loop", SIZE, rotational=False))
        return self.devices[-1]

    def attach_nbdkit(self, *arguments: str) -> hardware.BlockDevice:
        if not (shutil.which("nbdkit") and shutil.which("nbdfuse") and os.path.exists("/dev/fuse")):
            self.skipTest("needs nbdkit, nbdfuse and FUSE")
        mount, ready = self.folder / "fuse", self.folder / "fuse.pid"
        mount.mkdir()
        server = ["nbdkit", "--single", "--exit-with-parent", "--log=null", *arguments]
        fuse = subprocess.Popen(["nbdfuse", "-P", ready, mount / "disk", "--command", *server])
        self.addCleanup(fuse.wait)
        self.addCleanup(fuse.terminate)
        while not ready.exists():
            self.assertIsNone(fuse.poll(), "nbdfuse ended")
            time.sleep(0.02)
        self.addCleanup(run, "umount", "--lazy", mount)
        return self.attach(file=mount / "disk")

    def pose_as_drives(self, poses: dict[str, dict[str, Any]]) -> None:
        """Puts posing.py before nullproof."""
        script = self.folder / "nullproof"
        posing = Path(__file__).with_name("posing.py")
        script.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{posing}" "{self.folder}" "$@"\n')
        script.chmod(0o755)
        (self.folder / "poses").write_text(json.dumps(poses))
        (self.folder / "erases").touch()
        self.configure(binary=str(script))

    def erases(self) -> list[list[str]]:
        """Gives the method and the targets of each erase that posing.py was asked for."""
        return [line.split() for line in (self.folder / "erases").read_text().splitlines()]

    def erase(self, device: hardware.BlockDevice) -> Any:
        return hardware.dispatch_to_managers(
            "erase_block_device", node=self.node, block_device=device
        )

    def erase_all(self) -> Any:
        """Calls this manager directly, with the test's loop devices as the machine's disks."""
        return self.manager.erase_devices(self.node, [])

    def fails(self, words: str) -> Any:
        return self.assertRaisesRegex(errors.BlockDeviceEraseError, words)

    def collected(self, pattern: str) -> list[Path]:
        return sorted(self.collector.folder.glob(f"{NODE_UUID}/*/{pattern}"))

    def verdicts(self) -> list[str]:
        return sorted(json.loads(path.read_bytes())["verdict"] for path in self.collected("*.json"))
