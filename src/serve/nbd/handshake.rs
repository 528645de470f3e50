//! Option haggling, up to the moment when a client has a disk.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::connection::Stream;
use super::limits::MAX_OPTION_BYTES;
use crate::serve::export::{Session, choices};
use crate::serve::gate::Front;
use crate::serve::{Export, Exports};
use crate::wire::nbd::option::{
    self, ALLOCATION_ID, Answer, Ask, ClientFlags, Denial, GREETING, Refusal, Terms, code,
};

/// The other end of a connection.
#[derive(Default)]
pub struct Peer {
    pub name: String,
    pub socket: Weak<OwnedFd>,
    /// The number of the disk whose own socket it came by.
    pub only: Option<u32>,
    /// The limit on connections that it is over. It is then only told so.
    pub over_limit: Option<usize>,
}

pub struct Handshake<'a> {
    exports: &'a Exports,
    peer: &'a Peer,
    /// TLS that is required and has not begun. Until it has, no option sets any state.
    tls: Option<&'a TlsAcceptor>,
    encrypted: bool,
    structured: bool,
    /// The number of the disk for which `base:allocation` was selected.
    allocation_for: Option<u32>,
}

enum Next {
    Haggle,
    StartTls(TlsAcceptor),
    Transmit(Session, Terms),
    Close,
}

impl<'a> Handshake<'a> {
    pub fn new(exports: &'a Exports, tls: Option<&'a TlsAcceptor>, peer: &'a Peer) -> Self {
        Self { exports, peer, tls, encrypted: false, structured: false, allocation_for: None }
    }

    /// `None` if the client leaves without a disk. Reads are unbuffered, so that no byte sent in
    /// the clear can be taken for one sent under TLS.
    pub async fn run(mut self, mut stream: Stream) -> io::Result<Option<(Stream, Session, Terms)>> {
        stream.write_all(GREETING).await?;
        let client = ClientFlags::parse(stream.read_u32().await?)
            .filter(|client| client.fixed_newstyle || self.tls.is_none())
            .ok_or_else(|| io::Error::other("the client's handshake flags are not supported"))?;
        loop {
            let (code, data) = read_option(&mut stream).await?;
            let mut answer = Answer::to(code);
            let next = match self.respond(code, data.as_deref(), client, &mut answer) {
                Ok(next) => next,
                // These clients cannot be sent an error.
                Err(refusal) if code == code::EXPORT_NAME || !client.fixed_newstyle => {
                    return Err(io::Error::other(refusal.why));
                }
                Err(refusal) => {
                    answer.refuse(&refusal);
                    Next::Haggle
                }
            };
            stream.write_all(&answer.bytes).await?;
            stream.flush().await?;
            match next {
                Next::Haggle => {}
                Next::StartTls(tls) => stream = Box::new(tls.accept(stream).await?),
                Next::Transmit(session, terms) => return Ok(Some((stream, session, terms))),
                Next::Close => return stream.shutdown().await.map(|()| None),
            }
        }
    }

    fn respond(
        &mut self,
        code: u32,
        data: Option<&[u8]>,
        client: ClientFlags,
        answer: &mut Answer,
    ) -> Result<Next, Refusal> {
        if self.tls.is_some() && ![code::STARTTLS, code::ABORT].contains(&code) {
            return Err(Denial::TlsRequired.because("this server requires TLS"));
        }
        if self.exports.is_stopping() && ![code::STARTTLS, code::ABORT].contains(&code) {
            return Err(Denial::ShuttingDown.because("the server is stopping"));
        }
        if code == code::SET_META_CONTEXT {
            self.allocation_for = None;
        }
        let too_big = || Denial::TooBig.because(format!("options end at {MAX_OPTION_BYTES} bytes"));
        let mut next = Next::Haggle;
        match Ask::parse(code, data.ok_or_else(too_big)?)? {
            Ask::ExportName(name) => {
                let (session, terms) = self.attach(name)?;
                answer.bare_export(&terms, client);
                return Ok(Next::Transmit(session, terms));
            }
            Ask::Go(name) => {
                let (session, terms) = self.attach(name)?;
                answer.info(session.export().name(), &terms);
                next = Next::Transmit(session, terms);
            }
            Ask::Info(name) => {
                // Success here promises that `Go` would succeed.
                let export = self.find_welcoming(name)?;
                export.check_attachable(Front::Nbd).map_err(policy)?;
                answer.info(export.name(), &self.terms(&export));
            }
            Ask::Abort => next = Next::Close,
            Ask::List => self.reachable().iter().for_each(|export| answer.listed(export.name())),
            Ask::StartTls => {
                let off = || match self.encrypted {
                    true => Denial::Invalid.because("TLS has begun already"),
                    false => Denial::Policy.because("this server has no TLS certificates"),
                };
                next = Next::StartTls(self.tls.take().ok_or_else(off)?.clone());
                self.encrypted = true;
            }
            Ask::StructuredReply => self.structured = true,
            Ask::ListContexts { name, allocation } => {
                self.find(name)?;
                if allocation {
                    answer.allocation_context(0);
                }
            }
            Ask::SetContexts { name, allocation } => self.select(name, allocation, answer)?,
        }
        answer.ack();
        Ok(next)
    }

    fn select(&mut self, name: &str, allocation: bool, answer: &mut Answer) -> Result<(), Refusal> {
        if !self.structured {
            return Err(Denial::Invalid.because("negotiate structured replies first"));
        }
        let export = self.find(name)?;
        if allocation {
            self.allocation_for = Some(export.number);
            answer.allocation_context(ALLOCATION_ID);
        }
        Ok(())
    }

    fn reachable(&self) -> Vec<Arc<Export>> {
        let own = |number| Vec::from_iter(self.exports.numbered(number));
        self.peer.only.map_or_else(|| self.exports.shared(), own)
    }

    fn find(&self, name: &str) -> Result<Arc<Export>, Refusal> {
        let found = match self.peer.only {
            Some(own) => {
                self.exports.numbered(own).filter(|it| name.is_empty() || it.name() == name)
            }
            None => self.exports.find(name).filter(|it| it.policy().own_socket.is_none()),
        };
        found.ok_or_else(|| {
            let choices = choices(&self.reachable(), "choose from:");
            Denial::Unknown.because(format!("no disk is named {name:?}; {choices}"))
        })
    }

    fn find_welcoming(&self, name: &str) -> Result<Arc<Export>, Refusal> {
        if let Some(limit) = self.peer.over_limit {
            let why = format!("the server has its limit of {limit} connections");
            return Err(Denial::Policy.because(why));
        }
        self.find(name)
    }

    fn attach(&self, name: &str) -> Result<(Session, Terms), Refusal> {
        let (export, Peer { name, socket, .. }) = (self.find_welcoming(name)?, self.peer);
        let session = export.attach_by(socket.clone(), Front::Nbd, name.clone()).map_err(policy)?;
        Ok((session, self.terms(&export)))
    }

    fn terms(&self, export: &Export) -> Terms {
        Terms {
            size: export.size(),
            read_only: export.policy().read_only,
            structured: self.structured,
            allocation: self.allocation_for == Some(export.number),
        }
    }
}

fn policy(error: crate::base::Error) -> Refusal {
    Denial::Policy.because(error.to_string())
}

/// An option's code and data. Data over the limit is skipped, and given as `None`.
async fn read_option(stream: &mut Stream) -> io::Result<(u32, Option<Vec<u8>>)> {
    let mut header = [0; option::HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let (code, length) =
        option::parse_header(&header).ok_or_else(|| io::Error::other("an option has no magic"))?;
    if length > MAX_OPTION_BYTES {
        let mut data = stream.take(length.into());
        tokio::io::copy(&mut data, &mut tokio::io::sink()).await?;
        let whole = data.limit() == 0;
        return whole.then_some((code, None)).ok_or(io::ErrorKind::UnexpectedEof.into());
    }
    let mut data = vec![0; length as usize];
    stream.read_exact(&mut data).await?;
    Ok((code, Some(data)))
}
