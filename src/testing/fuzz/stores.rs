//! NBD URIs, VMDK descriptors, and qcow2 images from opening to erasing.
#![allow(clippy::unwrap_used)]

use std::path::Path;

use super::harness::{Harness, contents, scratch, unhex};
use crate::store::remote::Uri;
use crate::store::{Access, Contents, Format, Purpose, Store, Zeroing, open};

pub const URI: Harness = Harness {
    run: uri,
    seeds: || {
        ["nbd://Example.com", "NBD://[::1]:99/a%20b", "nbd+unix:///disk?socket=/no/such%3f"]
            .map(Vec::from)
            .into()
    },
};
pub const QCOW2: Harness = Harness { run: qcow2, seeds: || vec![image(2), image(3)] };
pub const VMDK_DESCRIPTOR: Harness = Harness {
    run: |bytes| remarks_on(bytes)?.contains("names other files").then_some(()),
    seeds: || {
        let text = "parentCID=1\ncreateType=\"vmfs\"\nparentFileNameHint=\"p\"\n\
            RW 8 VMFS \"a\"\nRW 8 FLAT \"b\" 1\nRW 8 SPARSE \"c\"\n";
        vec![text.into()]
    },
};

const CLUSTER: usize = 512;
/// The offset and length of the backing file's name.
const BACKING_FIELDS: std::ops::Range<usize> = 8..20;
/// With these an image names a data file, or needs QEMU.
const ENCRYPTION_FIELD: std::ops::Range<usize> = 32..36;
const FEATURE_FIELD: std::ops::Range<usize> = 72..80;
/// Larger disks are only opened, since erasing them takes long.
const MAX_ERASED_BYTES: u64 = 1 << 20;

fn uri(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    let parsed = Uri::parse(text)?;
    let uri = parsed.map_err(|error| assert!(!error.cause().contains(char::is_control))).ok()?;
    assert!(uri.export.len() <= 4096);
    // Showing a socket's URI would look its path up.
    if !text.contains("socket=") {
        assert_eq!(Uri::parse(&uri.to_string()).unwrap().unwrap(), uri);
    }
    Some(())
}

/// Taken as raw bytes, a file's header is parsed and none of the names in it is followed.
fn remarks_on(bytes: &[u8]) -> Option<String> {
    let folder = scratch();
    let path = folder.path().join("image");
    std::fs::write(&path, bytes).unwrap();
    let store = open(path.as_os_str(), Some(Format::Raw), Access::Inspect).ok()?;
    let remarks = store.limits(Purpose::Erase).iter().map(ToString::to_string).collect::<String>();
    assert!(!remarks.contains(char::is_control));
    Some(remarks)
}

fn qcow2(bytes: &[u8]) -> Option<()> {
    let folder = scratch();
    let path = folder.path().join("image");
    let open = |path: &Path, access| open(path.as_os_str(), Some(Format::Qcow2), access).ok();
    remarks_on(bytes)?;
    let mut bytes = bytes.to_vec();
    for fields in [BACKING_FIELDS, ENCRYPTION_FIELD, FEATURE_FIELD] {
        bytes.get_mut(fields)?.fill(0);
    }
    std::fs::write(&path, &bytes).unwrap();

    let store = open(&path, Access::Write)?;
    let seen = read(&*store);
    if let Ok(Some(found)) = store.leftovers(&|_, _| true) {
        assert!(found.residue_bytes <= found.bytes_read && found.bytes_read <= found.file_bytes);
    }
    assert!(std::fs::read(&path).unwrap() == bytes, "looking changed the image");
    if store.size() <= MAX_ERASED_BYTES {
        scribble(&*store);
        erase(&*store);
    }
    seen.map(drop)
}

/// The start of the disk, in which whatever is called a hole must be zeros.
fn read(store: &dyn Store) -> Option<Vec<u8>> {
    let mut data = vec![0xA5; store.size().min(64 << 10) as usize];
    store.read_back(&mut data, 0).ok()?;
    let extents = store.extents(0..data.len() as u64, 64).unwrap();
    for hole in extents.iter().filter(|extent| extent.hole) {
        let part = &data[hole.range.start as usize..hole.range.end as usize];
        assert!(part == vec![0; part.len()]);
    }
    Some(data)
}

/// Changes the disk as a guest would. Damaged tables may make that fail, but only with an error.
fn scribble(store: &dyn Store) {
    let size = store.size();
    let _ = store.write_at(&contents(size.min(2000) as usize), 0);
    let _ = store.write_zeroes(0..size.min(1024), Zeroing::default());
    let _ = store.write_at(&[1], size - 1);
}

/// However damaged its tables, an image that opens can be erased, and nothing is left in it.
fn erase(store: &dyn Store) {
    store.overwrite(0..store.size(), Contents::Zeros, &|_, _| true).unwrap();
    let after = read(store).unwrap();
    assert!(after == vec![0; after.len()]);
    assert_eq!(store.leftovers(&|_, _| true).unwrap().unwrap().residue_bytes, 0);
}

/// A disk of 32 KiB with a plain, a zeroed and a compressed cluster.
fn image(version: u8) -> Vec<u8> {
    let header = format!(
        "514649fb 0000000{version} 0000000000000000 00000000 00000009 0000000000008000 00000000 \
         00000001 0000000000000600 0000000000000200 00000001 00000000 0000000000000000"
    );
    let extension = "0000000000000000 0000000000000000 0000000000000000 00000004 00000068 \
                     e2792aca 00000003 726177";
    let zero_flag = u8::from(version == 3);
    let mut clusters = [
        [unhex(&header), unhex(if version == 3 { extension } else { "" })].concat(),
        unhex("0000000000000400"),
        unhex(&"0001".repeat(7)),
        unhex("8000000000000800"),
        unhex(&format!("8000000000000a00 {zero_flag:016x} 4000000000000c00")),
        contents(CLUSTER),
        miniz_oxide::deflate::compress_to_vec(&[7; CLUSTER], 6),
    ];
    clusters.iter_mut().for_each(|cluster| cluster.resize(CLUSTER, 0));
    clusters.concat()
}

#[test]
fn a_write_is_refused_where_damaged_tables_would_misdirect_it() {
    for (damage, offset, bytes) in [
        ("the header counts as free", 2 * CLUSTER, "0000"),
        ("data counts as free", 2 * CLUSTER + 10, "0000"),
        ("there is no refcount block", CLUSTER, "0000000000000000"),
        ("data lies on the L1 table", 4 * CLUSTER, "8000000000000600"),
        ("two clusters share one", 4 * CLUSTER + 8, "8000000000000a00"),
    ] {
        let (folder, mut image) = (scratch(), image(3));
        image[offset..][..bytes.len() / 2].copy_from_slice(&unhex(bytes));
        let path = folder.path().join("image");
        std::fs::write(&path, &image).unwrap();
        let store = open(path.as_os_str(), Some(Format::Qcow2), Access::Write).unwrap();
        let refusal = store.write_at(&[1; 4096], 0).unwrap_err();
        assert!(refusal.to_string().contains("qemu-img check"), "{damage}: {refusal}");
        assert!(std::fs::read(&path).unwrap() == image, "{damage}");
        erase(&*store);
    }
}
