//! Tells from local files alone whether this machine is a Firecracker VM. No metadata service is asked.

use std::{fs, path::Path};

/// Where an ACPI table's header names its maker.
const OEM_ID: std::ops::Range<usize> = 10..16;

pub(super) fn is_guest(file_system: &Path) -> bool {
    let read = |path| fs::read(file_system.join(path)).unwrap_or_default();
    // Firecracker has no DMI. It signs its ACPI tables, which only root can read; where it provides none,
    // it lists its devices on the kernel's command line.
    read("sys/firmware/acpi/tables/DSDT").get(OEM_ID) == Some(b"FIRECK")
        || String::from_utf8_lossy(&read("proc/cmdline")).contains("virtio_mmio.device=")
}
