"""A hardware manager that has ironic-python-agent erase disks with nullproof."""
