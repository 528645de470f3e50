"""The agent's rules for the disks that it leaves alone.

Two of them go by what a disk holds, which its tenant wrote. Those need other evidence too.
"""

from pathlib import Path

from ironic_python_agent import hardware, utils
from ironic_python_agent.hardware import dispatch_to_managers as ask

from .settings import CannotErase, Node, Policy

RAID_MEMBER = "linux_raid_member"
# udev makes this link for any file system with that label.
VIRTUAL_MEDIA_LINK = Path("/dev/disk/by-label/ir-vfd-dev")
# Ironic's virtual floppy has a few MiB at most.
MAX_VIRTUAL_MEDIA_BYTES = 64 << 20


def reason_to_skip(node: Node, device: hardware.BlockDevice) -> str | None:
    """Asks the agent's managers, so that a site's changes to these rules hold too."""
    if device.name in (ask("get_skip_list_from_node_for_disks", node, [device]) or ()):
        return "it is in the node's skip_block_devices"
    if ask("_is_virtual_media_device", device) and not _is_only_labelled_as_media(device):
        return "it is virtual media"
    if ask("_is_linux_raid_member", device) and _is_member_of_the_nodes_array(node, device):
        return "it is a member of a software RAID array"
    if ask("_is_read_only_device", device):
        if not Policy.of(node).skip_read_only:
            raise CannotErase("it is read-only, and [deploy]erase_skip_read_only is off")
        return "it is read-only"
    return None


def _is_only_labelled_as_media(device: hardware.BlockDevice) -> bool:
    if VIRTUAL_MEDIA_LINK.resolve() != Path(device.name).resolve():
        return False
    booted_from_media = utils.get_agent_params().get("boot_method") == "vmedia"
    return not (booted_from_media and int(device.size) <= MAX_VIRTUAL_MEDIA_BYTES)


def _is_member_of_the_nodes_array(node: Node, device: hardware.BlockDevice) -> bool:
    """Raises for a member that can neither be skipped nor is known to be free to erase."""
    # The agent also says yes when lsblk fails. Then this raises, and no disk is passed over.
    listing, _ = utils.execute(
        "lsblk", "--fs", "--noheadings", "--raw", "--output=TYPE,FSTYPE", device.name
    )
    rows = [line.split(" ") for line in listing.splitlines()]
    if not any(row[1:2] == [RAID_MEMBER] for row in rows):
        # The agent looks for the word in every column, so a label is enough for it.
        everything, _ = utils.execute("lsblk", "--fs", "--noheadings", device.name)
        if RAID_MEMBER in everything:
            return False
        raise CannotErase("the agent takes it for a RAID member, but lsblk does not")
    runs = any(row[0].startswith(("raid", "linear", "md")) for row in rows)
    if runs and _may_have_software_raid(node):
        return True
    raise CannotErase(
        "it is marked as a RAID member, but of no running array that the node's configuration "
        "names, so skipping it would leave its data: run the delete_configuration step first"
    )


def _may_have_software_raid(node: Node) -> bool:
    """The operator has asked for an array, or may have named one that is to be kept."""
    configs = [node.get(name) or {} for name in ("raid_config", "target_raid_config")]
    disks = [disk for config in configs for disk in config.get("logical_disks", [])]
    is_configured = any(disk.get("controller") == "software" for disk in disks)
    return is_configured or bool(node.get("properties", {}).get("skip_block_devices"))
