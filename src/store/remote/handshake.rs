//! From a server's greeting to an export that takes requests. Comments cite the headings of
//! doc/proto.md in NetworkBlockDevice/nbd.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use super::stream::{Socket, Stream, violation};
use super::uri::Uri;
use crate::base::Error;
use crate::base::text::printable;
use crate::wire::nbd::negotiation::{BlockSizes, OptionReply, Question, Style};
use crate::wire::nbd::option::{ClientFlags, Denial, PADDING_BYTES, code, flag};

const MAX_REPLY_BYTES: u32 = 64 << 10;
const MAX_REPLIES: usize = 64;
const CHECK_THE_NAME: &str = "check the export's name with `nbdinfo --list`";

/// What the server said about the export.
#[derive(Clone, Debug, Default)]
pub struct Description {
    pub size: u64,
    flags: u16,
    pub block_sizes: Option<BlockSizes>,
    /// What the server calls `base:allocation`, if it offers that.
    pub allocation: Option<u32>,
}

impl Description {
    /// Takes one of [`flag`].
    pub fn has(&self, wanted: u16) -> bool {
        self.flags & flag::HAS_FLAGS != 0 && self.flags & wanted != 0
    }

    /// What shows that `other` is another export's. Each connection may have its own name for
    /// `base:allocation`.
    pub fn differs_from(&self, other: &Self) -> Option<&'static str> {
        let features = |it: &Self| (it.flags, it.block_sizes, it.allocation.is_some());
        let of_size = (self.size != other.size).then_some("sizes");
        of_size.or((features(self) != features(other)).then_some("features"))
    }
}

/// What to ask each connection for.
#[derive(Clone)]
pub struct Handshake {
    export: Vec<u8>,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
}

impl Handshake {
    pub fn new(uri: &Uri) -> io::Result<Self> {
        let mut handshake = Self { export: uri.export.clone(), tls: None };
        if let Some(tls) = &uri.tls {
            let config = super::certificates::client_config(tls.certificates.as_deref());
            let name = ServerName::try_from(uri.certified_name().to_owned()).map_err(|_| {
                refusal("no certificate can have that host name", "give another with tls-hostname=")
            })?;
            handshake.tls = Some((config.map_err(io::Error::other)?, name));
        }
        Ok(handshake)
    }

    /// An error that has a remedy holds an [`Error`].
    pub fn run(&self, socket: Socket) -> io::Result<(Stream, Description)> {
        let mut stream = Stream::new(socket);
        let description = match Style::parse(&stream.incoming.array()?) {
            Some(Style::New) => self.new_style(&mut stream)?,
            Some(Style::Old) => self.old_style(&mut stream)?,
            None => return Err(io::Error::other("it is no NBD server")),
        };
        Ok((stream, description))
    }

    /// "Oldstyle negotiation"
    fn old_style(&self, stream: &mut Stream) -> io::Result<Description> {
        self.check_plain_will_do()?;
        if !self.export.is_empty() {
            return Err(refusal("the server's one export has no name", "leave the name out"));
        }
        let size = u64::from_be_bytes(stream.incoming.array()?);
        let flags = u32::from_be_bytes(stream.incoming.array()?) as u16;
        stream.incoming.array::<PADDING_BYTES>()?;
        Ok(Description { size, flags, ..Description::default() })
    }

    /// "Newstyle negotiation" and "Fixed newstyle negotiation"
    fn new_style(&self, stream: &mut Stream) -> io::Result<Description> {
        let client = ClientFlags::answering(u16::from_be_bytes(stream.incoming.array()?));
        stream.outgoing.send(&client.encode())?;
        let mut found = Description::default();
        if !client.fixed_newstyle {
            // Such a server hangs up on any option that it does not know.
            self.check_plain_will_do()?;
            return self.choose_by_name(stream, client, found);
        }
        self.start_tls(stream)?;
        if ask(stream, &Question::bare(code::STRUCTURED_REPLY), &mut found)?.is_none()
            && ask(stream, &Question::select_allocation(&self.export), &mut found)?.is_some()
        {
            found.allocation = None;
        }
        match ask(stream, &Question::go(&self.export), &mut found)? {
            None => Ok(found),
            Some((denial, _)) if denial == Denial::Unsupported as u32 => {
                self.choose_by_name(stream, client, found)
            }
            Some((denial, why)) => {
                leave(stream);
                Err(denied(denial, &why))
            }
        }
    }

    /// Never goes on in the clear if the URI asks for TLS.
    fn start_tls(&self, stream: &mut Stream) -> io::Result<()> {
        let Some((config, name)) = &self.tls else { return Ok(()) };
        if ask(stream, &Question::bare(code::STARTTLS), &mut Description::default())?.is_some() {
            leave(stream);
            return self.check_plain_will_do();
        }
        let tls = ClientConnection::new(config.clone(), name.clone()).map_err(io::Error::other)?;
        stream.start_tls(tls)
    }

    fn check_plain_will_do(&self) -> io::Result<()> {
        let remedy = "give the server certificates, or write nbd in place of nbds";
        self.tls.as_ref().map_or(Ok(()), |_| Err(refusal("the server offers no TLS", remedy)))
    }

    fn choose_by_name(
        &self,
        stream: &mut Stream,
        client: ClientFlags,
        found: Description,
    ) -> io::Result<Description> {
        stream.outgoing.send(&Question::export_name(&self.export).encode())?;
        let size = u64::from_be_bytes(stream.incoming.array()?);
        let flags = u16::from_be_bytes(stream.incoming.array()?);
        if !client.no_zeroes {
            stream.incoming.array::<PADDING_BYTES>()?;
        }
        Ok(Description { size, flags, ..found })
    }
}

/// Adds what the replies say to `found`. Gives the server's denial and its words, if it refuses.
fn ask(
    stream: &mut Stream,
    question: &Question,
    found: &mut Description,
) -> io::Result<Option<(u32, String)>> {
    stream.outgoing.send(&question.encode())?;
    for _ in 0..MAX_REPLIES {
        let header = question.parse_reply_header(&stream.incoming.array()?);
        let (kind, length) = header.ok_or_else(|| violation("a reply answers no option"))?;
        let reply = OptionReply::parse(kind, &stream.incoming.payload(length, MAX_REPLY_BYTES)?);
        match reply.ok_or_else(|| violation("the reply to an option is malformed"))? {
            OptionReply::Ack => return Ok(None),
            OptionReply::Refused { denial, why } => return Ok(Some((denial, why))),
            OptionReply::Export { size, flags } => (found.size, found.flags) = (size, flags),
            OptionReply::BlockSizes(sizes) => found.block_sizes = Some(sizes),
            OptionReply::AllocationId(id) => found.allocation = Some(id),
            OptionReply::Other => {}
        }
    }
    Err(violation("the replies to an option do not end"))
}

/// The server may hang up without an answer.
fn leave(stream: &mut Stream) {
    let _ = ask(stream, &Question::bare(code::ABORT), &mut Description::default());
}

fn denied(denial: u32, why: &str) -> io::Error {
    let is = |known: Denial| denial == known as u32;
    let (cause, remedy) = if is(Denial::TlsRequired) {
        ("the server requires TLS", "write nbds in place of nbd, and add tls-certificates=DIR")
    } else if is(Denial::Unknown) {
        ("the server has no such export", CHECK_THE_NAME)
    } else if is(Denial::ShuttingDown) {
        ("the server is shutting down", "try again once it is back")
    } else {
        ("the server refused the export", "see the server's log")
    };
    match why {
        "" => refusal(cause, remedy),
        _ => refusal(&format!("{cause} ({})", printable(why)), remedy),
    }
}

pub fn refusal(cause: &str, remedy: &str) -> io::Error {
    io::Error::other(Error::refused(cause, remedy))
}

/// Why a connection could not be made, and what to do about it.
pub fn cannot_connect(location: &str, error: &io::Error) -> Error {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WouldBlock};
    let inner = error.get_ref();
    let (why, remedy) = match (inner.and_then(|inner| inner.downcast_ref::<Error>()), error.kind())
    {
        (Some(refusal), _) => (refusal.cause().into(), refusal.remedy().into()),
        _ if inner.is_some_and(|inner| inner.is::<rustls::Error>()) => (
            format!("TLS failed: {error}"),
            "check the folder of tls-certificates=, and give tls-hostname= if the server's \
             certificate has another name"
                .into(),
        ),
        (_, UnexpectedEof | ConnectionReset | BrokenPipe) => (
            "the server hung up".into(),
            format!(
                "{CHECK_THE_NAME}, whether the server has room for another client, and whether it \
                 wants TLS or a client certificate"
            ),
        ),
        (_, WouldBlock) => (
            "the server does not answer".into(),
            "check that it is an NBD server, and not busy with its one client".into(),
        ),
        _ => (error.to_string(), "check the address, and that an NBD server listens there".into()),
    };
    Error::refused(format!("cannot connect to {location}: {why}"), remedy)
}
