//! Starts and stops the fronts.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

use super::errors::cannot_start;
use super::export::{MAX_DISKS, THREADS_PER_DISK};
use super::socket::SocketAccess;
use super::{DiskSpec, Exports, Policy, control, fuse, nbd, scsi, socket, tcp, threads};
use crate::base::{Error, Result};
use crate::job::Destination;

pub struct Config {
    pub disks: Vec<DiskSpec>,
    pub policy: Policy,
    pub control: Option<PathBuf>,
    pub metrics: Option<String>,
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
    /// Opens the disks and starts the fronts.
    pub fn start(config: Config) -> Result<Self> {
        let (inherited, exports) = open(&config)?;
        Self::listen(config, inherited, exports)
    }

    /// The control socket comes last, so that whoever waits for it finds everything ready.
    fn listen(config: Config, inherited: socket::Inherited, exports: Arc<Exports>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            // Each disk bounds its own threads, so that a hung one cannot take the others'.
            .max_blocking_threads(MAX_DISKS * THREADS_PER_DISK)
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        let mut fronts: Vec<Box<dyn Send>> = Vec::new();
        runtime.spawn(threads::keep_one_ready());
        let can_add = !inherited.control.is_empty() || config.control.is_some();
        if let Some(running) = nbd::start(&config.nbd, inherited.nbd, &exports, can_add)? {
            fronts.push(Box::new(running));
        }
        if let Some(folder) = &config.fuse {
            fronts.push(Box::new(fuse::mount(folder, &exports, runtime.handle())?));
        }
        let context = runtime.enter();
        if let Some(path) = &config.vhost_scsi {
            fronts.push(Box::new(scsi::start(path, exports.clone())?));
        }
        if fronts.is_empty() {
            let remedy = "give --socket, --listen, --fuse, --vhost-scsi or --control";
            return Err(Error::usage("nobody could reach the disks", remedy));
        }
        serve_metrics(config.metrics.as_deref(), inherited.metrics, &exports)?;
        for socket in inherited.control {
            tokio::spawn(control::serve(
                socket::inherit(socket)?,
                control::routes(exports.clone()),
            ));
        }
        if let Some(path) = &config.control {
            let (listener, file) = socket::listen(path, &SocketAccess::OWNER)?;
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
        let _hangup = catch(SignalKind::hangup())?;
        // Opening can wait for a silent disk, and leaves nothing to undo. So a signal just ends it.
        let (inherited, exports) = open(&config)?;
        let (mut interrupt, mut terminate) =
            (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
        let server = Self::listen(config, inherited, exports)?;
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
        control::let_followers_finish();
        drop(self.fronts);
        self.runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        closed
    }
}

fn open(config: &Config) -> Result<(socket::Inherited, Arc<Exports>)> {
    let inherited = socket::inherited()?;
    let control = config.control.clone().or_else(|| inherited.control_path());
    if config.disks.is_empty() && control.is_none() {
        let remedy = "name a TARGET, or give --control so that `nullproof add` can";
        return Err(Error::usage("there is no disk to serve", remedy));
    }
    let exports = Exports::open(&config.disks, config.policy.clone(), control.as_deref())?;
    // Only now and never again: a folder that vanishes later is a share that was unmounted.
    if matches!(config.policy.reports.archive, Destination::Folder(_)) {
        config.policy.reports.prepare()?;
    }
    Ok((inherited, exports))
}

/// Call it inside the runtime.
fn serve_metrics(
    name: Option<&str>,
    inherited: Vec<OwnedFd>,
    exports: &Arc<Exports>,
) -> Result<()> {
    let bind = |name| tcp::bind_all(name, tcp::resolve("--metrics", name, None)?);
    let mut listeners = name.map(bind).transpose()?.unwrap_or_default();
    for socket in inherited {
        let listener = tokio::net::TcpListener::from_std(socket.into());
        listeners.push(listener.map_err(socket::cannot_inherit)?);
    }
    for listener in listeners {
        let address = listener.local_addr().map_err(socket::cannot_inherit)?;
        tracing::info!("metrics on {address}");
        tokio::spawn(control::serve(listener, control::metrics_only(exports.clone())));
    }
    Ok(())
}
