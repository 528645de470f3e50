"""The choice between firmware and overwrite, and NVMe namespaces. See posing.py."""

from rig import AgentTest, contents

FALL_BACK = "agent_continue_if_secure_erase_failed"


class Namespaces(AgentTest):
    def setUp(self) -> None:
        super().setUp()
        self.first, self.second = self.attach(), self.attach()
        self.poses = {self.first.name: {"nvme": "A"}, self.second.name: {"nvme": "A"}}
        self.pose_as_drives(self.poses)

    def test_each_drive_gets_one_erase_that_names_all_its_namespaces(self) -> None:
        self.info["disk_erasure_concurrency"] = 4
        other = self.attach()
        self.pose_as_drives({**self.poses, other.name: {"nvme": "B"}})
        self.erase_all()
        expected = [["auto", self.first.name, self.second.name], ["auto", other.name]]
        self.assertCountEqual(self.erases(), expected)
        self.assertEqual(self.verdicts(), ["passed"] * 3)

    def test_a_skipped_sibling_is_never_named(self) -> None:
        self.node["properties"] = {"skip_block_devices": [{"name": self.second.name}]}
        with self.fails("reaches only the namespaces to be cleaned"):
            self.erase_all()
        self.info[FALL_BACK] = True
        self.erase_all()
        self.assertEqual(self.erases(), [["overwrite", self.first.name]])
        self.assertEqual(contents(self.second), "data")

    def test_erasing_one_namespace_names_no_other(self) -> None:
        self.info["agent_enable_nvme_secure_erase"] = False
        self.erase(self.first)
        self.assertEqual(self.erases(), [["overwrite", self.first.name]])

    def test_detached_namespaces_need_permission(self) -> None:
        self.info[FALL_BACK] = True
        for detached in [None, [2]]:
            self.pose_as_drives({self.first.name: {"nvme": "A", "detached": detached}})
            with self.fails("detached namespaces"):
                self.erase(self.first)
        self.kernel["ipa-nullproof-erase-detached-namespaces"] = "true"
        self.erase(self.first)
        self.assertEqual(self.erases(), [["auto", self.first.name]])

    def test_an_overwrite_in_place_of_the_planned_erase_is_not_accepted(self) -> None:
        self.pose_as_drives({self.first.name: {"nvme": "A", "performed_by": "host"}})
        with self.fails("it was overwritten"):
            self.erase(self.first)


class FallingBack(AgentTest):
    def setUp(self) -> None:
        super().setUp()
        self.disk = self.attach()

    def methods(self) -> list[str]:
        return [erase[0] for erase in self.erases()]

    def test_a_frozen_drive_is_overwritten_only_with_permission(self) -> None:
        self.pose_as_drives({self.disk.name: {"obstacle": "frozen"}})
        with self.fails("frozen.*continue_if_disk_secure_erase_fails"):
            self.erase(self.disk)
        self.info["agent_continue_if_ata_erase_failed"] = True
        self.erase(self.disk)
        self.assertEqual(self.methods(), ["overwrite"])

    def test_a_drive_with_no_erase_of_its_own_is_overwritten(self) -> None:
        self.pose_as_drives({self.disk.name: {"obstacle": "unsupported"}})
        self.erase(self.disk)
        self.assertEqual(self.methods(), ["overwrite"])

    def test_the_firmware_can_be_turned_off(self) -> None:
        self.pose_as_drives({self.disk.name: {}})
        self.info["agent_enable_ata_secure_erase"] = False
        self.erase(self.disk)
        self.assertEqual(self.methods(), ["overwrite"])

    def test_lying_firmware_fails_the_cleaning(self) -> None:
        self.pose_as_drives({self.disk.name: {"lies": True}})
        with self.fails("failed: Witnesses survived"):
            self.erase(self.disk)
        self.assertEqual(self.methods(), ["auto"])

    def test_an_overwrite_after_lying_firmware_keeps_both_reports(self) -> None:
        self.pose_as_drives({self.disk.name: {"lies": True}})
        self.info[FALL_BACK] = True
        self.assertEqual(len(self.erase(self.disk)["reports"]), 2)
        self.assertEqual(self.verdicts(), ["failed", "passed"])
