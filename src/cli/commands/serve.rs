use std::ffi::OsString;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::base::{Error, Result, durable};
use crate::cli::exit::Exit;
use crate::cli::flags::job::ReadBackArgs;
use crate::cli::flags::report;
use crate::cli::flags::{Formats, Global};
use crate::job::ReportStore;
use crate::serve::{Config, DiskSpec, Policy, Server, SocketAccess, name, nbd};

/// Serve disks to clients, and erase them on command
#[derive(clap::Args)]
#[command(after_help = "\
The read-back and report options apply to erases that clients order with ATA commands.

Examples:
  nullproof serve vm=disk.img --socket nbd.sock --control ctl.sock
  nullproof erase --control ctl.sock vm --yes
  nullproof serve --socket nbd.sock --control ctl.sock     start empty, for `nullproof add`")]
pub struct Args {
    /// Images, block devices or NBD URIs; a name defaults to the file's, without its extension
    #[arg(value_name = "[NAME=]TARGET")]
    disks: Vec<OsString>,
    #[command(flatten)]
    formats: Formats,
    /// Serve NBD on this Unix socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The permissions of the sockets for clients, in octal [default: 600, or 660 with a group]
    #[arg(long, value_name = "MODE", value_parser = parse_mode)]
    socket_mode: Option<u32>,
    /// The group of those sockets, by its name in /etc/group or by its number
    #[arg(long, value_name = "GROUP", value_parser = parse_group)]
    socket_group: Option<u32>,
    /// Keep the keys of encrypted disks in this folder, which no backup should hold
    #[arg(long, value_name = "DIR")]
    key_dir: Option<PathBuf>,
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
    /// Serve Prometheus metrics, and nothing else, on HOST:PORT or on a PORT of loopback
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Poll this long for a quick NBD client's next request before sleeping; 0 never polls
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 20)]
    poll: u16,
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

    /// `--format` takes a disk's name as well as its target.
    fn disks(&self) -> Result<Vec<DiskSpec>> {
        let disks: Vec<_> = self.disks.iter().map(|disk| name::split_or_derive(disk)).collect();
        let names = disks.iter().flat_map(|(name, target)| [name.as_ref(), target.as_os_str()]);
        self.formats.check(&names.collect::<Vec<_>>())?;
        let spec = |(name, target): (String, OsString)| {
            let format = self.formats.of(&[name.as_ref(), &target])?;
            Ok(DiskSpec { name, target, format, ..DiskSpec::default() })
        };
        disks.into_iter().map(spec).collect()
    }

    pub fn config(self, global: &Global) -> Result<Config> {
        let disks = self.disks()?;
        let tls_key = self.tls_certificates.as_ref().map(|folder| folder.join("server-key.pem"));
        let secrets =
            [self.reports.secrets(), tls_key.into_iter().chain(self.fuse.clone()).collect()];
        let mut reports = self.reports.reports(global, usize::MAX)?;
        let archive = std::mem::take(&mut reports.destination);
        let mode =
            self.socket_mode.unwrap_or(if self.socket_group.is_some() { 0o660 } else { 0o600 });
        let policy = Policy {
            read_only: self.read_only,
            punch_holes: self.punch_holes,
            quarantine: !self.no_quarantine,
            allow_bridge: self.allow_bridge,
            read_back: self.read_back.into(),
            reports: ReportStore { archive, ..reports },
            key_dir: self.key_dir.as_deref().map(key_folder).transpose()?,
            secrets: secrets.concat(),
            sockets: [&self.socket, &self.control, &self.vhost_scsi]
                .into_iter()
                .flatten()
                .cloned()
                .collect(),
            socket_access: SocketAccess { mode, group: self.socket_group },
            own_socket: None,
        };
        let polling = Duration::from_micros(self.poll.into());
        let Self { socket, listen, tls_certificates, insecure, fuse, .. } = self;
        let nbd = nbd::Config { socket, listen, tls_certificates, insecure, polling };
        Ok(Config {
            nbd,
            fuse,
            disks,
            metrics: self.metrics,
            policy,
            control: self.control,
            vhost_scsi: self.vhost_scsi,
        })
    }
}

/// It is made if it is missing, for this user alone.
fn key_folder(path: &Path) -> Result<PathBuf> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.and_then(|()| durable::sync_folder_of(path)).and_then(|()| path.canonicalize()).map_err(
        |error| {
            let cause = format!("cannot keep keys in {}: {error}", path.display());
            Error::refused(cause, "name a folder that the server can write to")
        },
    )
}

fn parse_mode(typed: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(typed, 8).ok().filter(|mode| *mode <= 0o777);
    mode.ok_or("write it in octal, such as 660")
}

/// A static program has no other source of groups than the file.
fn parse_group(typed: &str) -> Result<u32, &'static str> {
    let groups = std::fs::read_to_string("/etc/group").unwrap_or_default();
    let line = groups.lines().find(|line| line.split(':').next() == Some(typed));
    let number = line.and_then(|line| line.split(':').nth(2)).unwrap_or(typed);
    let number = number.parse().ok().filter(|number| *number != u32::MAX);
    number.ok_or("/etc/group has no such group; give its number, which `getent group` shows")
}
