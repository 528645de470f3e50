//! Starts and stops the fronts.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

use super::errors::cannot_start;
use super::{Exports, Policy, control, fuse, nbd, scsi, socket};
use crate::base::{Error, Result};
use crate::store::Format;

pub struct Config {
    /// Names and targets.
    pub disks: Vec<(String, OsString)>,
    pub format: Option<Format>,
    pub policy: Policy,
    pub control: Option<PathBuf>,
    pub vhost_scsi: Option<PathBuf>,
    pub nbd: nbd::Config,
    pub fuse: Option<PathBuf>,
}

/// A running server.
pub struct Server {
    exports: Arc<Exports>,
    runtime: tokio::runtime::Runtime,
    /// Whatever each front needs undone at the end.
    fronts: Vec<Box<dyn Send>>,
}

impl Server {
    /// Opens the disks and starts the fronts. The control socket comes last, so that whoever
    /// waits for it finds everything ready.
    pub fn start(config: Config) -> Result<Self> {
        let inherited = socket::inherited()?;
        let exports = Arc::new(Exports::open(&config.disks, config.format, config.policy)?);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        let mut fronts: Vec<Box<dyn Send>> = Vec::new();
        if let Some(running) = nbd::start(&config.nbd, inherited.nbd, &exports)? {
            fronts.push(Box::new(running));
        }
        if let Some(folder) = &config.fuse {
            fronts.push(Box::new(fuse::mount(folder, &exports)?));
        }
        let context = runtime.enter();
        if let Some(path) = &config.vhost_scsi {
            fronts.push(Box::new(scsi::start(path, exports.clone())?));
        }
        if fronts.is_empty() && inherited.control.is_empty() && config.control.is_none() {
            let remedy = "give --socket, --listen, --fuse, --vhost-scsi or --control";
            return Err(Error::usage("nobody could reach the disks", remedy));
        }
        for socket in inherited.control {
            tokio::spawn(control::serve(
                socket::inherit(socket)?,
                control::routes(exports.clone()),
            ));
        }
        if let Some(path) = &config.control {
            let (listener, file) = socket::listen(path)?;
            fronts.push(Box::new(file));
            tokio::spawn(control::serve(listener, control::routes(exports.clone())));
            tracing::info!("control channel on {}", path.display());
        }
        drop(context);
        Ok(Self { exports, runtime, fronts })
    }

    /// Serves until SIGINT or SIGTERM. A hang-up is ignored, so that it cannot cut an erase short.
    pub fn run(config: Config) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        let catch = |kind| runtime.block_on(async { signal(kind) }).map_err(cannot_start);
        let (mut interrupt, mut terminate) =
            (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
        let _hangup = catch(SignalKind::hangup())?;
        let server = Self::start(config)?;
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        });
        tracing::info!("stopping");
        server.stop()
    }

    /// Ends jobs and sessions, and fails if written data could not be made durable.
    pub fn stop(self) -> Result<()> {
        let closed = self.exports.close();
        drop(self.fronts);
        self.runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        closed
    }
}
