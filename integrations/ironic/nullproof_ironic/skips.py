"""The agent's rules for the disks that it leaves alone."""

from ironic_python_agent import hardware, utils
from ironic_python_agent.hardware import dispatch_to_managers as ask

from .settings import CannotErase, Node, Policy


def reason_to_skip(node: Node, device: hardware.BlockDevice) -> str | None:
    """Asks the agent's managers, so that a site's changes to these rules hold too."""
    if device.name in (ask("get_skip_list_from_node_for_disks", node, [device]) or ()):
        return "it is in the node's skip_block_devices"
    if ask("_is_virtual_media_device", device):
        return "it is virtual media"
    if ask("_is_linux_raid_member", device):
        # The agent also says yes when lsblk fails. Then this raises, and no disk is passed over.
        listing, _ = utils.execute("lsblk", "--fs", "--noheadings", device.name)
        if "linux_raid_member" not in listing:
            raise CannotErase("the agent takes it for a RAID member, but lsblk does not")
        return "it is a member of a software RAID array"
    if ask("_is_read_only_device", device):
        if not Policy.of(node).skip_read_only:
            raise CannotErase("it is read-only, and [deploy]erase_skip_read_only is off")
        return "it is read-only"
    return None
