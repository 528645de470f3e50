use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::job::ReadBackArgs;
use crate::cli::flags::report;
use crate::cli::flags::{Formats, Global};
use crate::serve::{Config, DiskSpec, Policy, Server, name, nbd};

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
            Ok(DiskSpec { name, target, format, read_only: false })
        };
        disks.into_iter().map(spec).collect()
    }

    pub fn config(self, global: &Global) -> Result<Config> {
        let disks = self.disks()?;
        let policy = Policy {
            read_only: self.read_only,
            punch_holes: self.punch_holes,
            quarantine: !self.no_quarantine,
            allow_bridge: self.allow_bridge,
            read_back: self.read_back.into(),
            reports: self.reports.reports(global, usize::MAX)?,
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
