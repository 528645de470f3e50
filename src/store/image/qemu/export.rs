//! The guest's view of an image, from a `qemu-nbd` that lives as long as this does.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::program::{self, PATIENCE, QEMU_NBD};
use super::vhdx::BlockTable;
use crate::store::image::format::Format;
use crate::store::image::padded::extents_stored_at;
use crate::store::remote::{Client, Uri};
use crate::store::{Blocks, Extent, Zeroing};
use crate::wire::nbd::reply::Descriptor;

const EXTENT_BATCH: usize = 1024;

/// The client goes first. The server then closes the image and ends by itself.
pub struct Export {
    client: Client,
    map: Map,
    _server: Server,
}

/// How the image's holes are told from its data.
pub enum Map {
    /// By what the image has allocated, since a write must not miss any of that.
    Allocation,
    /// By what QEMU knows to read as zeros. That includes the holes in a preallocated image's file.
    Zeros,
    /// By the holes of a qcow2 image's data file, where each byte is at the guest's own offset.
    DataFile(Arc<dyn Blocks>),
    Vhdx(BlockTable),
}

struct Server {
    child: Child,
    /// How long it gets to end by itself.
    patience: Duration,
    /// Dropping this ends the thread that started the child.
    _parent_thread: mpsc::Sender<()>,
}

impl Export {
    /// `options` name every file of the image and of its backing chain.
    pub fn read_only(format: Format, options: &Value) -> io::Result<Self> {
        // Past the page cache where the file system allows it, since the reads may be evidence.
        Self::start(format, options, &["--read-only", "--cache=none"], None)
            .or_else(|_| Self::start(format, options, &["--read-only"], None))
    }

    /// The server shares the locks on `locked`, so they last until it has closed the image even
    /// if we are killed.
    pub fn writable(format: Format, options: &Value, locked: &File) -> io::Result<Self> {
        Self::start(format, options, &["--cache=writeback"], Some(locked))
    }

    fn start(
        format: Format,
        options: &Value,
        flags: &[&str],
        locked: Option<&File>,
    ) -> io::Result<Self> {
        let folder = private_folder()?;
        let (socket, errors) = (folder.path().join("nbd"), program::output_file()?);
        let mut command = program::command(QEMU_NBD, None, &errors)?;
        command.args(["--format", &format.in_qemu()]).args(flags).arg("--socket").arg(&socket);
        command.arg(format!("json:{options}"));
        if let Some(locked) = locked {
            command.stdin(locked.try_clone()?);
        }
        let mut server = Server::spawn(command)?;
        let client = server.connect(&socket, locked.is_some(), &errors)?;
        server.patience = PATIENCE;
        Ok(Self { client, map: Map::Allocation, _server: server })
    }

    pub fn mapped_by(self, map: Map) -> Self {
        Self { map, ..self }
    }
}

fn private_folder() -> io::Result<tempfile::TempDir> {
    let only_ours = std::fs::Permissions::from_mode(0o700);
    tempfile::Builder::new().prefix("nullproof-").permissions(only_ours).tempdir()
}

impl Server {
    /// The kernel ends the child with the thread that started it, so it gets one of its own.
    fn spawn(mut command: Command) -> io::Result<Self> {
        let ((started, outcome), (parent_thread, ended)) = (mpsc::channel(), mpsc::channel());
        std::thread::Builder::new().name(QEMU_NBD.into()).spawn(move || {
            let child = command.spawn();
            // It holds a handle on the image, and with that the locks.
            drop(command);
            let _ = (started.send(child), ended.recv());
        })?;
        let child = outcome.recv().map_err(io::Error::other)??;
        Ok(Self { child, patience: Duration::ZERO, _parent_thread: parent_thread })
    }

    fn connect(&mut self, socket: &Path, writable: bool, errors: &File) -> io::Result<Client> {
        let start = Instant::now();
        loop {
            let error = match Client::connect(&Uri::unix(socket), writable) {
                Ok(client) => return Ok(client),
                Err(error) => error,
            };
            if let Some(status) = self.child.try_wait()? {
                return Err(program::failure(QEMU_NBD, status, errors));
            }
            if start.elapsed() > PATIENCE {
                return Err(io::Error::other(format!("{QEMU_NBD} does not answer: {error}")));
            }
            program::pause(start);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = program::wait_or_kill(&mut self.child, self.patience) {
            tracing::warn!("cannot end {QEMU_NBD}: {error}");
        }
    }
}

impl Blocks for Export {
    fn size(&self) -> u64 {
        self.client.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.client.read_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.client.read_back(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.client.write_at(data, offset)
    }

    /// Holes are left alone, or a guest's trim would make the image grow.
    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        while !range.is_empty() {
            for Extent { range: run, hole } in self.extents(range.clone(), EXTENT_BATCH)? {
                range.start = run.end;
                if !hole || how.allocate {
                    self.client.write_zeroes(run, how)?;
                }
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.client.flush()
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        match &self.map {
            Map::Allocation => self.client.extents(range, limit),
            Map::Zeros => self.client.map(range, limit, Descriptor::reads_as_zeros),
            Map::DataFile(file) => extents_stored_at(&**file, range.start, range, limit),
            Map::Vhdx(table) => table.extents(range, limit),
        }
    }
}
