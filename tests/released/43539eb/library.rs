// The public items, with their fields and variants. `tests/system/released.rs` compiles this.

variants! { ErrorKind: Failed, Usage, Refused, Inconclusive }
variants! { Obstacle:
    InUse, Busy, Frozen, Locked, Unsupported, Bridge, Siblings, NotConfirmed, Quarantined, NoRoom
}
fields! { NvmeDetails:
    namespace: Option<u32>, drive_serial: String, transport: Option<String>, methods: Vec<String>,
    metadata_bytes: u16, protection_type: u8, other_namespaces: Vec<u32>,
    detached_namespaces: Option<Vec<u32>>, detached_bytes: Option<u64>, total_bytes: Option<u64>,
    unallocated_bytes: Option<u64>
}
fields! { CommandRecord:
    name: String, opcode: String, feature: u16, count: u16, lba: u64, succeeded: bool,
    status: Option<u8>, error: Option<u8>, times: u64
}
fields! { Disk:
    kind: Kind, location: String, format: Option<Format>, emulated: bool, profile: Option<String>,
    model: String, serial: String, firmware: String, rotational: Option<bool>, sector_size: u32,
    physical_sector_size: u32, visible_sectors: u64, native_sectors: Option<u64>,
    factory_sectors: Option<u64>, security: Security, protocol: Option<Protocol>,
    wwn: Option<String>, health: Option<Health>, volume: bool, files: Vec<DiskFile>,
    nvme: Option<NvmeDetails>
}
fields! { Health:
    status: Option<HealthStatus>, power_on_hours: Option<u64>, wear_percent: Option<u64>,
    reallocated_sectors: Option<u64>, pending_sectors: Option<u64>, media_errors: Option<u64>
}
variants! { HealthStatus: Ok, Failing }
variants! { Protocol: Ata, Nvme, Scsi }
fields! { Certificate:
    operator: Option<String>, verifier: Option<String>, organisation: Option<String>,
    customer: Option<String>, location: Option<String>, asset_tag: Option<String>,
    case_number: Option<String>, notes: Option<String>, operator_title: Option<String>,
    operator_contact: Option<String>, verifier_title: Option<String>,
    verifier_contact: Option<String>, verifier_location: Option<String>,
    manufacturer: Option<String>, media_type: Option<String>, media_source: Option<String>,
    confidentiality_before: Option<String>, confidentiality_after: Option<String>,
    backup: Option<String>, destination: Option<String>
}
fields! { Machine: manufacturer: Option<String>, model: Option<String>, serial: Option<String> }
fields! { Report:
    schema: String, id: String, verdict: Verdict, reasons: Vec<String>, limits: Vec<String>,
    started: String, finished: String, tool: Tool, host: String, machine: Option<Machine>,
    certificate: Certificate, disk: Disk, disk_after: Option<Disk>, erase: Option<Erase>,
    verification: Verification
}
fields! { Tool: name: String, version: String }
variants! { Verdict: Passed, Failed, Inconclusive }
variants! { Category: Clear, Purge }
fields! { Erase:
    method: Method, performed_by: Performer, category: Option<Category>, intercepted: bool,
    commands: Vec<CommandRecord>, sectors_written: u64, sectors_read: u64, witnesses: WitnessCount,
    technique: Option<Technique>, requested_method: Option<Method>, bytes_overwritten: Option<u64>,
    unwritable: Vec<Run>
}
variants! { Method:
    Auto, Security, SecurityEnhanced, FormatUnit, Overwrite, SanitizeOverwrite, SanitizeBlock,
    SanitizeCrypto, NvmeFormat, NvmeFormatCrypto, ScsiFormat, LuksKeys
}
variants! { Performer: Firmware, Host }
variants! { Technique: Overwrite, FirmwareErase, BlockErase, CryptoErase }
fields! { WitnessCount: planted: u64, survived: u64, examined: Option<u64> }
fields! { DiskFile:
    path: String, role: FileRole, bytes: Option<u64>, snapshots: Vec<String>, other_links: u64
}
variants! { FileRole: Image, Data, Backing }
variants! { Format: Raw, Qcow2, Vmdk, Vhd, Vhdx, Vdi, Qed, Parallels }
variants! { Kind: Ata, Block, Image, Nbd }
fields! { Leftovers: file_bytes: u64, bytes_read: u64, residue_bytes: u64 }
fields! { Allocated: bytes: u64, bytes_tried: u64, bytes_beyond_plan: u64, unreadable_bytes: u64 }
fields! { Finding: lba: u64, sectors: u64, kind: FindingKind, detail: Option<String> }
variants! { FindingKind:
    UniformFill, PartitionTable, FilesystemSignature, Text, Random, Witness, Other
}
fields! { Gap: stopped: String, resumed: String, sectors_done: u64 }
variants! { Mode: Auto, Sampled, Full }
fields! { Run: lba: u64, sectors: u64 }
fields! { Sample:
    subsections: u64, slots_per_subsection: u64, boundaries: Vec<u64>, witness_lbas: Vec<u64>,
    suspects: Vec<Run>
}
fields! { Verification:
    mode: Mode, seed: String, expected: String, statement: String, complete: bool,
    sectors_in_scope: u64, bytes_in_scope: u64, sectors_read: u64, hole_bytes: u64,
    sample: Option<Sample>, detectable_bytes: Option<u64>, blake3: Option<String>,
    transcript: Option<String>, residue_sectors: u64, residue_bytes: u64, residue: Vec<Run>,
    unreadable_sectors: u64, unreadable: Vec<Run>, map: String, container: Option<Leftovers>,
    gaps: Vec<Gap>, commands: Vec<CommandRecord>, findings: Vec<Finding>, sha256: Option<String>,
    allocated: Option<Allocated>
}
fields! { Security:
    supported: bool, enabled: bool, locked: bool, frozen: bool, attempts_expired: bool,
    level_maximum: bool, enhanced_erase: bool, erase_minutes: Option<u32>,
    enhanced_erase_minutes: Option<u32>
}

const _: () = {
    is_data::<Error>();
    is_an_error::<Error>();
    is_shown::<Format>();
    is_shown::<HealthStatus>();
    is_shown::<Method>();
    is_shown::<Technique>();
    is_shown::<Verdict>();
};
const _: fn(&Error) -> Option<Obstacle> = Error::obstacle;
const _: fn(std::ops::Range<u64>) -> Run = Run::from;
const _: fn(String, String) -> Result<Report, Error> = |report, signers| check(report, signers);
