"""The hardware manager that the agent loads."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from ironic_python_agent import errors, hardware

from .cleaning import Cleaning, Results
from .settings import Node


class NullproofHardwareManager(hardware.HardwareManager):
    """Takes over the agent's erase steps, and leaves all else to the other managers."""

    HARDWARE_MANAGER_NAME = "nullproof"
    HARDWARE_MANAGER_VERSION = "1"

    def __init__(self) -> None:
        self._evidence: dict[str, Path] = {}

    def evaluate_hardware_support(self) -> int:
        # A site's own manager is usually a SERVICE_PROVIDER, and inherits the generic erase.
        # A missing binary does not lower this: the cleaning must fail, not go on unproven.
        return hardware.HardwareSupport.SERVICE_PROVIDER + 1

    def erase_block_device(self, node: Node, block_device: hardware.BlockDevice) -> dict[str, Any]:
        """Erases this disk alone, with no command that reaches another namespace."""
        with _without_fall_through():
            return self._clean(node, [block_device])[block_device.name]

    def erase_devices(self, node: Node, ports: object) -> Results:
        """Erases every disk, and names the namespaces of one drive in one run of nullproof."""
        with _without_fall_through():
            devices = hardware.dispatch_to_managers("list_block_devices_check_skip_list", node)
            return self._clean(node, devices)

    def erase_devices_express(self, node: Node, ports: object) -> NoReturn:
        raise errors.BlockDeviceEraseError(
            "nullproof: erase_devices_express leaves data on disks that are not NVMe, can format "
            "namespaces that are to be skipped, and reads nothing back: use erase_devices"
        )

    def collect_system_logs(self, io_dict: dict[str, io.BytesIO], file_list: list[str]) -> None:
        for name, folder in list(self._evidence.items()):
            for path in folder.iterdir():
                io_dict[f"nullproof/{name}/{path.name}"] = io.BytesIO(path.read_bytes())

    # The base class implements these two, which would hide the other managers' versions.

    def list_hardware_info(self) -> NoReturn:
        raise errors.IncompatibleHardwareMethodError

    def wait_for_disks(self) -> NoReturn:
        raise errors.IncompatibleHardwareMethodError

    def _clean(self, node: Node, devices: Sequence[hardware.BlockDevice]) -> Results:
        for device in devices:
            hardware.safety_check_block_device(node, device.name)
        cleaning = Cleaning(node, devices)
        self._evidence[cleaning.evidence.name] = cleaning.evidence.folder
        return cleaning.run()


@contextmanager
def _without_fall_through() -> Iterator[None]:
    """After an IncompatibleHardwareMethodError the next manager would erase, with no proof."""
    try:
        yield
    except errors.ProtectedDeviceError:
        raise
    except Exception as error:
        raise errors.BlockDeviceEraseError(f"nullproof: {error}") from error
