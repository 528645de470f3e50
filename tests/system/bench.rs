//! A batch of disks: manifests, events and the full-screen view.
