use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::job::ReadBackArgs;
use crate::cli::flags::report;
use crate::serve::{Config, Policy, Server, nbd};
use crate::store::Format;

const MAX_NAME: usize = 64;

/// Serve disks to clients, and erase them on command
#[derive(clap::Args)]
#[command(after_help = "\
The read-back and report options apply to erases that clients order with ATA commands.

Examples:
  nullproof serve vm=disk.img --socket nbd.sock --control ctl.sock
  nullproof erase --control ctl.sock vm --yes")]
pub struct Args {
    /// Images, block devices or NBD URIs; a name defaults to the file's, without its extension
    #[arg(required = true, value_name = "[NAME=]TARGET")]
    disks: Vec<OsString>,
    /// The format of the images
    #[arg(long)]
    format: Option<Format>,
    /// Serve NBD on this Unix socket, which only you can reach
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve NBD over TCP on HOST[:PORT], or on a PORT of loopback; may be repeated
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Require TLS and client certificates, with ca-cert.pem, server-cert.pem and server-key.pem
    #[arg(long, value_name = "DIR")]
    tls_certificates: Option<PathBuf>,
    /// Serve NBD beyond loopback without TLS, to anyone who can connect
    #[arg(long, conflicts_with = "tls_certificates")]
    insecure: bool,
    /// Show each disk as the file DIR/NAME/disk
    #[arg(long, value_name = "DIR")]
    fuse: Option<PathBuf>,
    /// Take commands on this Unix socket
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
    /// Give a virtual machine the disks over this vhost-user socket, as SCSI disks that speak ATA
    #[arg(long, value_name = "PATH")]
    vhost_scsi: Option<PathBuf>,
    /// Refuse writes and erases
    #[arg(long)]
    read_only: bool,
    /// Let trim and write-zeroes free blocks that still hold data, where no erase can reach them
    #[arg(long)]
    punch_holes: bool,
    /// Serve a disk even if its last erase did not pass
    #[arg(long)]
    no_quarantine: bool,
    /// Let clients set passwords and erase through a USB or RAID bridge
    #[arg(long)]
    allow_bridge: bool,
    #[command(flatten)]
    read_back: ReadBackArgs,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        Server::run(self.config(global)?).map(|()| Exit::Passed)
    }

    pub fn config(self, global: &Global) -> Result<Config> {
        let policy = Policy {
            read_only: self.read_only,
            punch_holes: self.punch_holes,
            quarantine: !self.no_quarantine,
            allow_bridge: self.allow_bridge,
            read_back: self.read_back.into(),
            reports: self.reports.reports(global, usize::MAX)?,
        };
        let disks = self.disks.iter().map(|disk| split_name(disk)).collect();
        let Self { socket, listen, tls_certificates, insecure, fuse, .. } = self;
        let nbd = nbd::Config { socket, listen, tls_certificates, insecure };
        Ok(Config {
            nbd,
            fuse,
            disks,
            format: self.format,
            policy,
            control: self.control,
            vhost_scsi: self.vhost_scsi,
        })
    }
}

/// A name is safe in a URI, a route, a file name and a metric's label.
fn is_name_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(byte)
}

/// Text before `=` that is no valid name is part of the target, as in `nbd+unix://?socket=s`.
fn split_name(argument: &OsStr) -> (String, OsString) {
    let bytes = argument.as_bytes();
    let (name, rest) = bytes.split_at(bytes.iter().take_while(|byte| is_name_byte(byte)).count());
    if let ([first, ..], [b'=', target @ ..]) = (name, rest)
        && *first != b'.'
        && name.len() <= MAX_NAME
    {
        return (String::from_utf8_lossy(name).into_owned(), OsStr::from_bytes(target).into());
    }
    let path = bytes.split(|&byte| byte == b'?').next().unwrap_or_default();
    let stem = Path::new(OsStr::from_bytes(path)).file_stem().unwrap_or("disk".as_ref()).as_bytes();
    let name = stem
        .iter()
        .take(MAX_NAME)
        .map(|byte| if is_name_byte(byte) { char::from(*byte) } else { '_' });
    (name.collect(), argument.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_split_off_or_derived() {
        for (argument, name, target) in [
            ("vm=a=b.img", "vm", "a=b.img"),
            ("./a=b.img", "a_b", "./a=b.img"),
            ("/dev/sdx", "sdx", "/dev/sdx"),
            ("nbd+unix:///far?socket=/run/s", "far", "nbd+unix:///far?socket=/run/s"),
        ] {
            assert_eq!(split_name(argument.as_ref()), (name.into(), target.into()));
        }
    }
}
