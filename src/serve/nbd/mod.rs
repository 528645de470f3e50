//! The NBD server, after doc/proto.md of the NetworkBlockDevice/nbd project.

mod batch;
mod budget;
mod connection;
mod handshake;
pub mod limits;
mod listen;
mod polling;
mod tls;
mod transmit;
mod work;
mod workers;

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Exports;
use super::errors::cannot_start;
use super::export::{MAX_DISKS, OwnSocket, THREADS_PER_DISK};
use super::socket::{self, SocketFile};
use crate::base::Result;
use budget::Budget;
use connection::Stream;
use handshake::Handshake;
pub use handshake::Peer;
use limits::{HANDSHAKE_TIME, MAX_CONNECTIONS, MAX_OWN_CONNECTIONS, MAX_REFUSALS};
use listen::{Accepted, Listener, Reach};
use transmit::Transmission;
use workers::{Dispatcher, Workers};

/// The rest after a failed `accept`, which is mostly for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How long a departing client may take to accept the end of TLS.
const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// How long clients get at a shutdown to take their last replies and leave.
const LEAVING_TIME: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Config {
    pub socket: Option<PathBuf>,
    pub listen: Vec<String>,
    pub tls_certificates: Option<PathBuf>,
    pub insecure: bool,
    /// How long a connection may poll for a client's next request before it sleeps.
    pub polling: Duration,
}

impl Config {
    fn reach(&self) -> Reach {
        match self.insecure || self.tls_certificates.is_some() {
            true => Reach::Anywhere,
            false => Reach::Loopback,
        }
    }
}

/// Serves until it is dropped. It has threads to itself, so that no load on it can starve the
/// control channel.
pub struct Running {
    workers: Workers,
    seats: Arc<Semaphore>,
    _socket_file: Option<SocketFile>,
}

impl Drop for Running {
    fn drop(&mut self) {
        let all_gone = self.seats.acquire_many(MAX_CONNECTIONS as u32);
        drop(self.workers.first().block_on(async { timeout(LEAVING_TIME, all_gone).await }));
    }
}

/// Listens as `config` says, on the `inherited` sockets, and on those of the disks that anyone
/// `can_add`. `None` if that is nowhere.
pub fn start(
    config: &Config,
    inherited: Vec<OwnedFd>,
    exports: &Arc<Exports>,
    can_add: bool,
) -> Result<Option<Running>> {
    let tls = config.tls_certificates.as_deref().map(tls::acceptor).transpose()?;
    if config.socket.is_none() && config.listen.is_empty() && inherited.is_empty() && !can_add {
        return Ok(None);
    }
    let workers = Workers::start(THREADS_PER_DISK * MAX_DISKS).map_err(cannot_start)?;
    let context = workers.first().enter();

    let mut socket_file = None;
    let mut listeners = Vec::new();
    for socket in inherited {
        listeners.push(Listener::inherit(socket, config.reach())?);
    }
    for name in &config.listen {
        listeners.extend(Listener::bind_tcp(name, config.reach())?);
    }
    if let Some(path) = &config.socket {
        let (listener, file) = socket::listen(path, &exports.policy().socket_access)?;
        listeners.push(Listener::Unix(listener));
        socket_file = Some(file);
    }
    let server = Arc::new(Server::new(exports.clone(), tls, config.polling));
    let dispatcher = Arc::new(workers.dispatcher());
    for listener in listeners {
        tracing::info!("NBD on {}", listener.address().map_err(cannot_start)?);
        tokio::spawn(server.clone().accept_all(
            listener,
            server.shared.clone(),
            dispatcher.clone(),
        ));
    }
    tokio::spawn(server.clone().accept_on_own_sockets(dispatcher));
    drop(context);
    Ok(Some(Running { workers, seats: server.shared.seats.clone(), _socket_file: socket_file }))
}

/// What the clients of some sockets reach, and how many of them may be connected.
#[derive(Clone)]
struct Entrance {
    only: Option<u32>,
    limit: usize,
    seats: Arc<Semaphore>,
}

impl Entrance {
    fn new(only: Option<u32>, limit: usize) -> Self {
        Self { only, limit, seats: Arc::new(Semaphore::new(limit)) }
    }
}

pub struct Server {
    exports: Arc<Exports>,
    tls: Option<TlsAcceptor>,
    pub budget: Budget,
    shared: Entrance,
    refusals: Arc<Semaphore>,
    polling: Duration,
}

impl Server {
    pub fn new(exports: Arc<Exports>, tls: Option<TlsAcceptor>, polling: Duration) -> Self {
        Self {
            polling,
            exports,
            tls,
            budget: Budget::new(),
            shared: Entrance::new(None, MAX_CONNECTIONS),
            refusals: Arc::new(Semaphore::new(MAX_REFUSALS)),
        }
    }

    async fn accept_on_own_sockets(self: Arc<Self>, workers: Arc<Dispatcher>) {
        let Some(mut sockets) = self.exports.take_own_sockets() else { return };
        while let Some(OwnSocket { listener, disk, closed }) = sockets.recv().await {
            let listener = match socket::register(listener) {
                Ok(listener) => Listener::Unix(listener),
                Err(error) => {
                    tracing::error!("cannot listen on a disk's own socket: {error}");
                    continue;
                }
            };
            let entrance = Entrance::new(Some(disk), MAX_OWN_CONNECTIONS);
            let accepting = self.clone().accept_all(listener, entrance, workers.clone());
            tokio::spawn(async {
                tokio::select! {
                    () = accepting => {}
                    _ = closed => {}
                }
            });
        }
    }

    async fn accept_all(
        self: Arc<Self>,
        listener: Listener,
        entrance: Entrance,
        workers: Arc<Dispatcher>,
    ) {
        loop {
            match listener.accept().await {
                Ok((socket, peer)) => self.clone().admit(socket, peer, &entrance, &workers),
                Err(error) => {
                    tracing::warn!("cannot accept an NBD connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn admit(self: Arc<Self>, socket: Accepted, peer: String, by: &Entrance, workers: &Dispatcher) {
        let (seat, only) = (by.seats.clone().try_acquire_owned(), by.only);
        let over_limit = seat.is_err().then_some(by.limit);
        if let Some(limit) = over_limit {
            tracing::warn!(peer, "turning an NBD client away: {limit} are connected");
        }
        let Ok(place) = seat.or_else(|_| self.refusals.clone().try_acquire_owned()) else { return };
        workers.spawn(async move {
            let serving = async {
                let watch = Arc::new(socket.watch()?);
                let peer =
                    Peer { name: peer.clone(), socket: Arc::downgrade(&watch), only, over_limit };
                self.serve(socket.register()?, peer).await
            };
            match serving.await {
                Err(error) if !is_hang_up(&error) => {
                    tracing::warn!(peer, "dropped an NBD client: {error}");
                }
                _ => tracing::debug!(peer, "an NBD client left"),
            }
            drop(place);
        });
    }

    pub async fn serve(&self, stream: Stream, peer: Peer) -> io::Result<()> {
        let handshake = Handshake::new(&self.exports, self.tls.as_ref(), &peer);
        let agreed = timeout(HANDSHAKE_TIME, handshake.run(stream)).await;
        let agreed = agreed.map_err(|_| io::Error::other("its handshake took too long"))??;
        let Some((mut stream, session, terms)) = agreed else { return Ok(()) };
        let session = Arc::new(session);
        let transmission = Transmission::new(
            &mut stream,
            session.clone(),
            terms,
            self.budget.account(),
            self.polling,
        );
        let ended = {
            let mut serving = pin!(transmission.run());
            // A revoked connection stays open and answers every request with an error. If it were
            // closed, QEMU would reconnect and write its guest's stale cache to the erased disk.
            tokio::select! {
                ended = &mut serving => ended,
                () = session.revoked() => serving.await,
            }
        };
        // Detach first, so that a client that sees the end can order an erase at once.
        let export = session.export().clone();
        drop(session);
        if export.may_have_unsaved()
            && let Ok(thread) = export.threads.clone().try_acquire_owned()
        {
            // A failure is final, so the next flush reports it.
            drop(tokio::task::spawn_blocking(move || drop((export.save(), thread))));
        }
        ended?;
        timeout(GOODBYE_TIME, stream.shutdown()).await.unwrap_or(Ok(()))
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected, UnexpectedEof};
    matches!(
        error.kind(),
        BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected | UnexpectedEof
    )
}
