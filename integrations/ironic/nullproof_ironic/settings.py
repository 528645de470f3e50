"""What the operator chose: the agent's `[nullproof]` options, and the node's erase settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ironic_python_agent import utils
from oslo_config import cfg

Node = Mapping[str, Any]

KERNEL_PREFIX = "ipa-nullproof-"
DEFAULTS = {
    "reports": "",
    "key": "",
    "mode": "auto",
    "coverage": "",
    "timestamp_url": "",
    "settings": "",
    "erase_detached_namespaces": "false",
    "binary": "nullproof",
    "folder": "/var/lib/nullproof-ironic",
}
# These become the flags of `nullproof erase` that have the same names.
ERASE_FLAGS = ("mode", "coverage", "timestamp_url", "settings")

# Values are checked at the erase. If this import raised, the agent would go on without this
# manager, and erase with no read-back.
cfg.CONF.register_opts(
    [cfg.StrOpt(name, default=default) for name, default in DEFAULTS.items()], group="nullproof"
)


class CannotErase(Exception):
    """A cause, in words for the node's `last_error`."""


@dataclass(frozen=True)
class Options:
    """The agent's configuration file, with the kernel's command line over it."""

    report_url: str | None
    key: Path | None
    erase_flags: tuple[str, ...]
    erase_detached_namespaces: bool
    binary: str
    folder: Path

    @classmethod
    def load(cls) -> Self:
        values = _values()
        reports, detached = values["reports"], values["erase_detached_namespaces"].lower()
        if reports != "logs" and not reports.startswith(("http://", "https://")):
            raise CannotErase(
                f"the reports would be lost with the ramdisk: set {KERNEL_PREFIX}reports to an "
                "http(s) URL that takes PUT, or to `logs` if the conductor always collects logs"
            )
        if detached not in ("true", "false"):
            raise CannotErase(f"{KERNEL_PREFIX}erase-detached-namespaces must be true or false")
        return cls(
            report_url=None if reports == "logs" else reports.rstrip("/"),
            key=Path(values["key"]) if values["key"] else None,
            erase_flags=tuple(
                f"--{name.replace('_', '-')}={values[name]}" for name in ERASE_FLAGS if values[name]
            ),
            erase_detached_namespaces=detached == "true",
            binary=values["binary"],
            folder=Path(values["folder"]),
        )


def _values() -> dict[str, str]:
    values = {name: cfg.CONF.nullproof[name] for name in DEFAULTS}
    for parameter, value in utils.get_agent_params().items():
        if parameter.startswith(KERNEL_PREFIX):
            name = parameter.removeprefix(KERNEL_PREFIX).replace("-", "_")
            if name not in DEFAULTS:
                known = ", ".join(DEFAULTS).replace("_", "-")
                raise CannotErase(f"{parameter} is not an option; these are: {known}")
            values[name] = value
    return values


@dataclass(frozen=True)
class Policy:
    """The conductor's erase settings, with the defaults that the agent's own manager has."""

    nvme_secure_erase: bool
    ata_secure_erase: bool
    may_fall_back: bool
    skip_read_only: bool
    random_passes: int
    concurrency: int

    @classmethod
    def of(cls, node: Node) -> Self:
        info = node.get("driver_internal_info", {})
        may_fall_back = info.get("agent_continue_if_secure_erase_failed")
        if may_fall_back is None:
            may_fall_back = info.get("agent_continue_if_ata_erase_failed", False)
        return cls(
            nvme_secure_erase=info.get("agent_enable_nvme_secure_erase", True),
            ata_secure_erase=info.get("agent_enable_ata_secure_erase", True),
            may_fall_back=may_fall_back,
            skip_read_only=info.get("agent_erase_skip_read_only", False),
            random_passes=info.get("agent_erase_devices_iterations", 1),
            concurrency=info.get("disk_erasure_concurrency", 1),
        )
