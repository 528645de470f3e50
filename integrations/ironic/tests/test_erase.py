"""Erases with the real nullproof, and the agent's skip rules."""

import os
from importlib.metadata import entry_points

from ironic_python_agent import errors, hardware
from ironic_python_agent.extensions.clean import CleanExtension
from oslo_concurrency.processutils import ProcessExecutionError
from rig import SIZE, AgentTest, contents

from nullproof_ironic import skips


class Verdicts(AgentTest):
    def test_an_honest_disk_passes_and_its_neighbour_is_untouched(self) -> None:
        disk, neighbour = self.attach(), self.attach()
        self.assertEqual(self.erase(disk)["result"], "passed")
        self.assertEqual([contents(disk), contents(neighbour)], ["zeros", "data"])

    def test_a_disk_that_keeps_data_fails_and_stops_no_other(self) -> None:
        self.info["disk_erasure_concurrency"] = 4
        bad = self.attach_nbdkit("--filter=protect", "file", str(self.image()), "protect=8192-9215")
        good = [self.attach(), self.attach()]
        with self.fails(f"{bad.name}: failed"):
            self.erase_all()
        self.assertEqual([contents(disk) for disk in good], ["zeros", "zeros"])
        self.assertEqual(self.verdicts(), ["failed", "passed", "passed"])

    def test_a_disk_that_drops_writes_and_reads_as_zeros_does_not_pass(self) -> None:
        self.info["agent_continue_if_secure_erase_failed"] = True
        with self.fails("inconclusive"):
            self.erase(self.attach_nbdkit("null", str(SIZE)))
        self.assertEqual(self.verdicts(), ["inconclusive"])

    def test_a_disk_in_use_is_not_even_shredded(self) -> None:
        self.info.update(agent_erase_devices_iterations=1, agent_enable_ata_secure_erase=False)
        disk = self.attach()
        self.addCleanup(os.close, os.open(disk.name, os.O_RDONLY | os.O_EXCL))
        with self.fails("in use"):
            self.erase(disk)
        self.assertEqual(contents(disk), "data")

    def test_random_passes_come_before_the_proven_zeros(self) -> None:
        self.info["agent_erase_devices_iterations"] = 2
        disk = self.attach()
        self.erase(disk)
        shred = ("shred", "--force", "--verbose", "--iterations", "2", disk.name)
        self.assertIn(shred, self.commands)
        self.assertEqual(contents(disk), "zeros")

    def test_random_passes_that_fail_fail_the_cleaning(self) -> None:
        self.info["agent_erase_devices_iterations"] = 1
        self.patch(self.generic, "_shred_block_device", lambda *_: False)
        with self.fails("random passes failed"):
            self.erase(self.attach())

    def test_a_missing_or_broken_binary_never_passes(self) -> None:
        disk = self.attach()
        for binary in [str(self.folder / "absent"), "true", "false", "echo"]:
            self.configure(binary=binary)
            with self.subTest(binary), self.fails("not erased"):
                self.erase(disk)

    def test_bad_options_are_named_and_change_nothing(self) -> None:
        disk, good = self.attach(), dict(self.kernel)
        for name, value, words in [
            ("reports", "", "lost with the ramdisk"),
            ("mood", "full", "ipa-nullproof-mood is not an option"),
            ("mode", "fast", "invalid value 'fast'"),
            ("key", str(self.folder / "absent"), "absent cannot be used"),
            ("erase-detached-namespaces", "perhaps", "true or false"),
        ]:
            self.kernel = {**good, f"ipa-nullproof-{name}": value}
            with self.subTest(name), self.fails(words):
                self.erase(disk)
        self.assertEqual(contents(disk), "data")


class Skips(AgentTest):
    def assert_skipped(self, disk: hardware.BlockDevice) -> None:
        self.assertEqual(self.erase(disk)["result"], "skipped")
        self.assertEqual(contents(disk), "data")

    def test_the_skip_list(self) -> None:
        kept, other = self.attach(), self.attach()
        self.node["properties"] = {"skip_block_devices": [{"name": kept.name}]}
        self.assertEqual(list(self.erase_all()), [other.name])
        self.assert_skipped(kept)

    def test_virtual_media(self) -> None:
        self.patch(self.generic, "_is_virtual_media_device", lambda _: True)
        self.assert_skipped(self.attach())

    def test_a_label_does_not_make_a_disk_virtual_media(self) -> None:
        disk, link = self.attach(), self.folder / "ir-vfd-dev"
        link.symlink_to(disk.name)
        self.patch(skips, "VIRTUAL_MEDIA_LINK", link)
        self.patch(self.generic, "_is_virtual_media_device", lambda _: True)
        self.kernel["boot_method"] = "vmedia"
        self.assert_skipped(disk)
        disk.size = 1 << 30
        self.assertEqual(self.erase(disk)["result"], "passed")
        disk.size, self.kernel["boot_method"] = SIZE, "pxe"
        self.assertEqual(self.erase(disk)["result"], "passed")

    def test_a_raid_member_only_of_a_running_array_that_the_operator_made(self) -> None:
        disk, running = self.attach(), "disk \npart linux_raid_member\nraid1 ext4\n"
        self.lsblk_says["--fs", disk.name] = running
        with self.fails("delete_configuration"):
            self.erase(disk)
        self.node["target_raid_config"] = {"logical_disks": [{"controller": "software"}]}
        self.assert_skipped(disk)
        self.lsblk_says["--fs", disk.name] = "disk linux_raid_member\n"
        with self.fails("delete_configuration"):
            self.erase(disk)
        self.assertEqual(contents(disk), "data")

    def test_a_label_does_not_make_a_disk_a_raid_member(self) -> None:
        disk = self.attach()
        self.lsblk_says["--fs", disk.name] = "loop btrfs  linux_raid_member\n"
        self.assertEqual(self.erase(disk)["result"], "passed")
        self.assertEqual(contents(disk), "zeros")

    def test_a_failing_lsblk_is_no_reason_to_skip(self) -> None:
        disk = self.attach()
        self.lsblk_says["--fs", disk.name] = ProcessExecutionError(stderr="lsblk broke")
        with self.fails("lsblk broke"):
            self.erase(disk)

    def test_a_read_only_disk_is_skipped_only_with_permission(self) -> None:
        disk = self.attach("--read-only")
        with self.fails("read-only"):
            self.erase(disk)
        self.info["agent_erase_skip_read_only"] = True
        self.assert_skipped(disk)

    def test_a_shared_file_system_stops_everything_before_the_first_erase(self) -> None:
        first, shared = self.attach(), self.attach()
        self.lsblk_says["-bia", shared.name] = '{"blockdevices": [{"parttype": "0xfb"}]}'
        with self.assertRaises(errors.ProtectedDeviceError):
            self.erase_all()
        self.assertEqual([contents(first), contents(shared)], ["data", "data"])


class Dispatch(AgentTest):
    def test_the_agent_can_find_the_manager_and_ranks_it_first(self) -> None:
        found = entry_points(group="ironic_python_agent.hardware_managers")["nullproof"]
        support = found.load()().evaluate_hardware_support()
        self.assertGreater(support, hardware.HardwareSupport.SERVICE_PROVIDER)

    def test_no_error_falls_through_to_the_generic_erase(self) -> None:
        def incompatible(*_: object) -> None:
            raise errors.IncompatibleHardwareMethodError

        self.patch(hardware, "safety_check_block_device", incompatible)
        with self.fails("not compatible"):
            self.erase(self.attach())

    def test_the_express_step_ends_as_a_failed_command(self) -> None:
        step = {"step": "erase_devices_express"}
        command = CleanExtension().execute_clean_step(step=step, node=self.node, ports=[])
        answer = command.join().serialize()
        self.assertEqual(answer["command_status"], "FAILED")
        self.assertIsInstance(answer["command_error"], errors.BlockDeviceEraseError)

    def test_other_work_stays_with_the_other_managers(self) -> None:
        for name in ["erase_devices_metadata", "list_hardware_info", "wait_for_disks"]:
            self.patch(self.generic, name, lambda: "generic")
            self.assertEqual(hardware.dispatch_to_managers(name), "generic")
