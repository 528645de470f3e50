//! The guest's view of an image, from a `qemu-nbd` that lives as long as this does.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::program::{self, Folder, PATIENCE, QEMU_NBD};
use super::stop::Stop;
use crate::base::IoFault;
use crate::store::blocks::EXTENT_BATCH;
use crate::store::remote::{Client, Uri};
use crate::store::{Blocks, Extent, Zeroing};
use crate::sys::child::{Child, Program};
use crate::wire::nbd::reply::Descriptor;

/// How long a writer gets to mark its image as closed when nobody waits for the outcome.
const CLOSING_TIME: Duration = Duration::from_secs(3);
/// The connection breaks a moment before the death is known.
const DYING_TIME: Duration = Duration::from_millis(500);

/// Passes every file of an image and of its backing chain, and gives the options that name them.
pub type Options<'a> = &'a dyn Fn(&mut Program) -> io::Result<Value>;
/// See [`Blocks::extents`].
pub type Map = Box<dyn Fn(Range<u64>, usize) -> io::Result<Vec<Extent>> + Send + Sync>;

/// How an image's holes are told from its data.
pub enum Holes {
    /// By what the image has allocated. A write must not miss any of that.
    Unallocated,
    /// By what QEMU knows to read as zeros. That includes the holes in a preallocated image's file.
    Zeros,
    /// Not by QEMU.
    Mapped(Map),
}

pub struct Export {
    client: Arc<Client>,
    /// It shares the locks on the files, so they last until it has closed them, even if we are
    /// killed.
    server: Child,
    holes: Holes,
    /// How many writes have ended, and how many of them a flush has covered.
    written: AtomicU64,
    flushed: AtomicU64,
}

impl Export {
    pub fn read_only(options: Options, stop: &Stop) -> io::Result<Self> {
        // Past the page cache where the file system allows it, since the reads may be evidence.
        match Self::start(options, &["--read-only", "--cache=none"], stop) {
            Err(error) if !matches!(IoFault::of(&error), IoFault::Stopped | IoFault::Lost) => {
                Self::start(options, &["--read-only"], stop)
            }
            started => started,
        }
    }

    pub fn writable(options: Options, stop: &Stop) -> io::Result<Self> {
        Self::start(options, &["--cache=writeback"], stop)
    }

    fn start(options: Options, flags: &[&str], stop: &Stop) -> io::Result<Self> {
        let (folder, mut program) = (Folder::new()?, program::confined(QEMU_NBD));
        let (image, its_folder) = (options(&mut program)?, program.pass(&folder)?);
        let server = program
            .args(["--format", image["driver"].as_str().unwrap_or_default()])
            .args(flags)
            .args(["--socket", &format!("{its_folder}/nbd"), &format!("json:{image}")])
            .start()?;
        let writable = !flags.contains(&"--read-only");
        let client = Arc::new(connect(&server, folder.into(), writable, stop)?);
        stop.cover(&client);
        let (written, flushed) = Default::default();
        Ok(Self { client, server, holes: Holes::Unallocated, written, flushed })
    }

    pub fn with_holes(mut self, holes: Holes) -> Self {
        self.holes = holes;
        self
    }

    /// Whether the server has died, or was given up.
    pub fn is_lost(&self) -> bool {
        self.client.check().is_err()
    }

    /// Afterwards nothing writes to the image any more.
    pub fn close(&self, stop: &Stop) -> io::Result<()> {
        if self.client.is_read_only() {
            return Ok(());
        }
        if self.is_lost() {
            self.server.kill()
        } else {
            self.server.ask_to_end()
        }
        self.server.wait(PATIENCE, &stop.go_on()).map(drop)
    }

    /// Names the server if it is the cause.
    fn told<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.map_err(|error| match IoFault::of(&error) {
            IoFault::Lost => IoFault::Lost.error(match self.server.ends_within(DYING_TIME) {
                Ok(Some(ended)) => format!("{QEMU_NBD} has died ({})", ended.status),
                _ => format!("{QEMU_NBD} hangs: {error}"),
            }),
            _ => error,
        })
    }

    /// One that fails may have been done in part.
    fn count_write(&self, outcome: io::Result<()>) -> io::Result<()> {
        self.written.fetch_add(1, SeqCst);
        self.told(outcome)
    }
}

/// A handshake cannot be interrupted, so it gets a thread, and a kill of the server ends it.
fn connect(server: &Child, folder: Arc<Folder>, writable: bool, stop: &Stop) -> io::Result<Client> {
    let (began, go_on) = (Instant::now(), stop.go_on());
    let pause = || {
        let time = began.elapsed() / 8;
        let time = time.clamp(Duration::from_millis(1), Duration::from_millis(50));
        let error = match server.ends_within(time) {
            Ok(Some(ended)) => program::failure(QEMU_NBD, &ended),
            Ok(None) if !go_on() => {
                IoFault::Stopped.error(format!("it was stopped while {QEMU_NBD} was silent"))
            }
            Ok(None) if began.elapsed() > PATIENCE => {
                IoFault::Lost.error(format!("{QEMU_NBD} does not answer"))
            }
            Ok(None) => return Ok(()),
            Err(error) => error,
        };
        server.kill();
        Err(error)
    };
    let socket = folder.path().join("nbd");
    loop {
        pause()?;
        if !socket.exists() {
            continue;
        }
        // The path leads to this server only while the folder is open.
        let (uri, folder) = (Uri::unix(&socket), folder.clone());
        let attempt = std::thread::Builder::new().spawn(move || {
            let _open = folder;
            Client::connect(&uri, writable)
        })?;
        while !attempt.is_finished() {
            pause()?;
        }
        if let Ok(Ok(client)) = attempt.join() {
            return Ok(client);
        }
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        if !self.client.is_read_only() && !self.is_lost() {
            self.server.ask_to_end();
            if !matches!(self.server.ends_within(CLOSING_TIME), Ok(Some(_))) {
                tracing::warn!("{QEMU_NBD} does not close its image, so it is killed");
            }
        }
        self.server.kill();
    }
}

impl Blocks for Export {
    fn size(&self) -> u64 {
        self.client.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.told(self.client.read_at(buffer, offset))
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.told(self.client.read_back(buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.count_write(self.client.write_at(data, offset))
    }

    /// Holes are left alone, or a guest's trim would make the image grow.
    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        while !range.is_empty() {
            for Extent { range: run, hole } in self.extents(range.clone(), EXTENT_BATCH)? {
                range.start = run.end;
                if !hole || how.allocate {
                    self.count_write(self.client.write_zeroes(run, how))?;
                }
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let written = self.written.load(SeqCst);
        if self.flushed.load(SeqCst) < written {
            self.told(self.client.flush())?;
            self.flushed.fetch_max(written, SeqCst);
        }
        Ok(())
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        match &self.holes {
            Holes::Unallocated => self.told(self.client.extents(range, limit)),
            Holes::Zeros => self.told(self.client.map(range, limit, Descriptor::reads_as_zeros)),
            Holes::Mapped(map) => map(range, limit),
        }
    }
}
