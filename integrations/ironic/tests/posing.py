"""Runs the real nullproof on loop devices, and edits its output so that they look like drives.

A loop device has no firmware. This tests what the manager asks for, and not what a drive does.
A pose can have `nvme` (a drive's serial), `detached`, `obstacle`, `lies` and
`performed_by`.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any


def dress(disk: dict[str, Any], pose: dict[str, Any]) -> None:
    if "nvme" in pose:
        details = {"drive_serial": pose["nvme"], "detached_namespaces": pose.get("detached", [])}
        disk.update(protocol="nvme", nvme=details)


def main() -> int:
    folder, arguments = Path(sys.argv[1]), sys.argv[2:]
    poses = json.loads((folder / "poses").read_text())
    targets = arguments[arguments.index("--") + 1 :]
    pose, is_auto = poses[targets[0]], "--method=auto" in arguments
    if is_auto and "obstacle" in pose:
        refusal = {"event": "refused", "kind": "refused", "error": pose["obstacle"]}
        print(json.dumps({"target": targets[0], "obstacle": pose["obstacle"], **refusal}))
        return 3
    if arguments[0] == "erase" and "--dry-run" not in arguments:
        with (folder / "erases").open("a") as log:
            log.write(" ".join(["auto" if is_auto else "overwrite", *targets]) + "\n")

    # As with a Sanitize, the firmware is only used if every namespace of the drive is named.
    drive = {name for name in poses if "nvme" in pose and poses[name].get("nvme") == pose["nvme"]}
    by_firmware = is_auto and drive <= set(targets)
    real = subprocess.run([os.environ["NULLPROOF"], *arguments], capture_output=True, check=False)
    status = real.returncode
    for line in map(json.loads, real.stdout.splitlines()):
        if "event" not in line:
            dress(line, pose)
        elif line["event"] == "plan" and by_firmware:
            dress(line["plan"]["disk"], pose)
            line["plan"]["performed_by"] = "firmware"
        elif line["event"] == "report" and by_firmware:
            report = line["report"]
            report["erase"]["performed_by"] = pose.get("performed_by", "firmware")
            if pose.get("lies"):
                report.update(verdict="failed", reasons=["Witnesses survived."])
                line["verdict"], status = "failed", 1
            Path(line["path"]).write_text(json.dumps(report))
        print(json.dumps(line))
    return status


if __name__ == "__main__":
    sys.exit(main())
