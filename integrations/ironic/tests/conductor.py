"""A real Ironic, API and conductor in one process, set up as docs/guides/ironic.md says."""

import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests
from machine import HOST, MAC, Boot
from processes import Process, run, running

API_PORT = 6385
MANUAL = Path(__file__).parents[3] / "docs/guides/ironic.md"
MANUALS_COLLECTOR = "https://reports.example.org/ironic"


@dataclass(frozen=True)
class Conductor:
    folder: Path
    ramdisk: Path
    process: Process

    def enroll(self, number: int, parameters: str, properties: dict[str, Any]) -> str:
        """Gives the UUID of a new node in the state `manageable`."""
        info = {
            "deploy_kernel": (self.ramdisk / "vmlinuz").as_uri(),
            "deploy_ramdisk": (self.ramdisk / "initramfs").as_uri(),
            "kernel_append_params": f"%default% {parameters}",
        }
        fields = {"driver": "manual-management", "driver_info": info, "properties": properties}
        uuid: str = _call("POST", "nodes", fields)["uuid"]
        _call("POST", "ports", {"node_uuid": uuid, "address": MAC.format(number)})
        self._move(uuid, "manage", "manageable")
        return uuid

    def start_cleaning(self, uuid: str) -> Boot:
        """Gives what the conductor's iPXE script would have the node boot."""
        self._move(uuid, "provide", "clean wait")
        files = self.folder / "http" / uuid
        line = re.search(r"^kernel \S+ (.*) \|\|", (files / "config").read_text(), re.MULTILINE)
        assert line, "the conductor's iPXE script names no kernel"
        return Boot(files / "deploy_kernel", files / "deploy_ramdisk", line[1])

    def node(self, uuid: str) -> Any:
        return _call("GET", f"nodes/{uuid}")

    def has_settled(self, uuid: str) -> bool:
        node = self.node(uuid)
        return node["provision_state"] not in ("cleaning", "clean wait") and not node["reservation"]

    def log_archives(self, uuid: str) -> list[Path]:
        return list(self.folder.glob(f"archives/{uuid}_*.tar.gz"))

    def _move(self, uuid: str, verb: str, goal: str) -> None:
        def has_arrived() -> bool:
            node = self.node(uuid)
            assert not node["last_error"], node["last_error"]
            return node["provision_state"] == goal and not node["reservation"]

        _call("PUT", f"nodes/{uuid}/states/provision", {"target": verb})
        self.process.wait_for(f"the node was in `{goal}`", has_arrived)


@contextmanager
def conducting(folder: Path, collector_port: int) -> Iterator[Conductor]:
    networks = [name for _, name in socket.if_nameindex()]
    assert networks == ["lo"], "the conductor needs a network of its own: use scripts/test-ironic"
    programs = Path(os.environ["NULLPROOF_CONDUCTOR"])
    ramdisk = Path(os.environ["NULLPROOF_AGENT_GUEST"])
    (folder / "http").mkdir(parents=True)
    (folder / "places.conf").write_text(
        f"[DEFAULT]\nstate_path = {folder}\n"
        f"[conductor]\nfile_url_allowed_paths = {ramdisk}\n"
        f"[service_catalog]\nendpoint_override = http://{HOST}:{API_PORT}\n"
    )
    (folder / "manual.conf").write_text(_manuals_settings(f"http://{HOST}:{collector_port}"))
    files = [Path(__file__).with_suffix(".conf"), folder / "places.conf", folder / "manual.conf"]
    flags = [f"--config-file={file}" for file in files]
    run(programs / "ironic-dbsync", *flags, "create_schema")
    with running([programs / "ironic", *flags], folder / "ironic.log") as process:
        process.wait_for("its API answered", _is_up)
        yield Conductor(folder, ramdisk, process)


def _manuals_settings(collector_url: str) -> str:
    [settings] = re.findall(r"```ini\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert MANUALS_COLLECTOR in settings, f"{MANUAL} names another collector"
    return str(settings).replace(MANUALS_COLLECTOR, collector_url)


def _is_up() -> bool:
    try:
        return bool(_call("GET", "drivers")["drivers"])
    except requests.ConnectionError:
        return False


def _call(method: str, path: str, body: Any = None) -> Any:
    answer = requests.request(
        method,
        f"http://127.0.0.1:{API_PORT}/v1/{path}",
        json=body,
        headers={"X-OpenStack-Ironic-API-Version": "latest"},
        timeout=120,
    )
    assert answer.ok, f"{method} {path}: {answer.text}"
    return answer.json() if answer.content else None
