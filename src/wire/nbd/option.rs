//! The handshake's wire format ("Fixed newstyle negotiation" in the NBD protocol document).

use bytes::{Buf, BufMut};

/// The protocol's own limit on names and messages.
pub const MAX_STRING_BYTES: usize = 4096;
/// The longest read or write.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;
/// Both magic numbers, then the flags FIXED_NEWSTYLE and NO_ZEROES.
pub const GREETING: &[u8; 18] = b"NBDMAGICIHAVEOPT\x00\x03";
pub const HEADER_BYTES: usize = 16;
/// What `base:allocation` is called in block status replies.
pub const ALLOCATION_ID: u32 = 1;

pub(super) const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
pub(super) const ALLOCATION: &[u8] = b"base:allocation";
/// The zeros that follow an export's size and flags in the older handshakes.
pub const PADDING_BYTES: usize = 124;
const PREFERRED_BLOCK_BYTES: u32 = 4096;

/// "Option types".
pub mod code {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

/// "Option reply types".
pub(super) mod reply_type {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    /// Set in every error, beside its [`super::Denial`].
    pub const ERROR: u32 = 1 << 31;
}

/// The items of NBD_REP_INFO.
pub(super) mod item {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

/// What an export says that it is and takes ("Transmission flags").
pub mod flag {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const ROTATIONAL: u16 = 1 << 4;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const DONT_FRAGMENT: u16 = 1 << 7;
    pub const MULTI_CONN: u16 = 1 << 8;
    pub const CACHE: u16 = 1 << 10;
    pub const FAST_ZERO: u16 = 1 << 11;
}

#[derive(Clone, Copy)]
pub struct ClientFlags {
    pub fixed_newstyle: bool,
    pub no_zeroes: bool,
}

impl ClientFlags {
    /// `None` if a flag is unknown.
    pub fn parse(flags: u32) -> Option<Self> {
        (flags < 4).then_some(Self { fixed_newstyle: flags & 1 != 0, no_zeroes: flags & 2 != 0 })
    }

    pub fn encode(self) -> [u8; 4] {
        (u32::from(self.fixed_newstyle) | u32::from(self.no_zeroes) << 1).to_be_bytes()
    }
}

/// An option's code and the length of its data; `None` without the magic number.
pub fn parse_header(bytes: &[u8; HEADER_BYTES]) -> Option<(u32, u32)> {
    let mut fields = bytes.strip_prefix(b"IHAVEOPT")?;
    Some((fields.get_u32(), fields.get_u32()))
}

/// An option that the client sent.
#[derive(Debug, PartialEq, Eq)]
pub enum Ask<'a> {
    ExportName(&'a str),
    Abort,
    List,
    StartTls,
    Info(&'a str),
    Go(&'a str),
    StructuredReply,
    ListContexts { name: &'a str, allocation: bool },
    SetContexts { name: &'a str, allocation: bool },
}

/// The error replies to an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Unsupported = 1,
    Policy = 2,
    Invalid = 3,
    TlsRequired = 5,
    Unknown = 6,
    ShuttingDown = 7,
    TooBig = 9,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub denial: Denial,
    pub why: String,
}

impl Denial {
    pub fn because(self, why: impl Into<String>) -> Refusal {
        Refusal { denial: self, why: why.into() }
    }
}

impl<'a> Ask<'a> {
    pub fn parse(code: u32, data: &'a [u8]) -> Result<Self, Refusal> {
        let ask = match code {
            code::EXPORT_NAME => text(data).map(Self::ExportName),
            code::ABORT => Some(Self::Abort),
            code::LIST => data.is_empty().then_some(Self::List),
            code::STARTTLS => data.is_empty().then_some(Self::StartTls),
            code::STRUCTURED_REPLY => data.is_empty().then_some(Self::StructuredReply),
            code::INFO => info_name(data).map(Self::Info),
            code::GO => info_name(data).map(Self::Go),
            code::LIST_META_CONTEXT => queries(data).map(|(name, queries)| {
                let matches = |query: &&[u8]| [ALLOCATION, b"base:"].contains(query);
                let allocation = queries.is_empty() || queries.iter().any(matches);
                Self::ListContexts { name, allocation }
            }),
            code::SET_META_CONTEXT => queries(data).map(|(name, queries)| Self::SetContexts {
                name,
                allocation: queries.contains(&ALLOCATION),
            }),
            _ => return Err(Denial::Unsupported.because(format!("option {code} is unknown"))),
        };
        ask.ok_or_else(|| Denial::Invalid.because(format!("option {code} is malformed")))
    }
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_STRING_BYTES && !text.contains('\0'))
}

/// Takes a string that follows its length.
fn counted<'a>(data: &mut &'a [u8]) -> Option<&'a str> {
    let length = data.try_get_u32().ok()?;
    text(data.split_off(..length as usize)?)
}

/// The list of wanted items is only checked, because every item is always sent.
fn info_name(mut data: &[u8]) -> Option<&str> {
    let name = counted(&mut data)?;
    let items = data.try_get_u16().ok()?;
    (data.len() == 2 * usize::from(items)).then_some(name)
}

fn queries(mut data: &[u8]) -> Option<(&str, Vec<&[u8]>)> {
    let name = counted(&mut data)?;
    let count = data.try_get_u32().ok()?;
    let queries = (0..count).map(|_| counted(&mut data).map(str::as_bytes));
    let queries = queries.collect::<Option<_>>()?;
    data.is_empty().then_some((name, queries))
}

/// What the handshake settled.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub size: u64,
    pub read_only: bool,
    pub structured: bool,
    /// The client selected `base:allocation`.
    pub allocation: bool,
}

impl Terms {
    fn size_and_flags(&self) -> Vec<u8> {
        use flag::*;
        let always = HAS_FLAGS | FLUSH | FUA | MULTI_CONN | CACHE;
        let writing = if self.read_only { READ_ONLY } else { TRIM | WRITE_ZEROES | FAST_ZERO };
        let reading = if self.structured { DONT_FRAGMENT } else { 0 };
        [&self.size.to_be_bytes()[..], &(always | writing | reading).to_be_bytes()].concat()
    }
}

/// The replies to one option.
pub struct Answer {
    code: u32,
    pub bytes: Vec<u8>,
}

impl Answer {
    pub fn to(code: u32) -> Self {
        Self { code, bytes: Vec::new() }
    }

    fn reply(&mut self, kind: u32, parts: &[&[u8]]) {
        let data = parts.concat();
        self.bytes.put_u64(REPLY_MAGIC);
        self.bytes.put_u32(self.code);
        self.bytes.put_u32(kind);
        self.bytes.put_u32(data.len() as u32);
        self.bytes.put_slice(&data);
    }

    pub fn ack(&mut self) {
        self.reply(reply_type::ACK, &[]);
    }

    pub fn listed(&mut self, name: &str) {
        self.reply(reply_type::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
    }

    /// NBD_INFO_EXPORT, NBD_INFO_NAME and NBD_INFO_BLOCK_SIZE.
    pub fn info(&mut self, name: &str, terms: &Terms) {
        let sizes = [1, PREFERRED_BLOCK_BYTES, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.reply(reply_type::INFO, &[&item::EXPORT.to_be_bytes(), &terms.size_and_flags()]);
        self.reply(reply_type::INFO, &[&item::NAME.to_be_bytes(), name.as_bytes()]);
        self.reply(reply_type::INFO, &[&item::BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
    }

    pub fn allocation_context(&mut self, id: u32) {
        self.reply(reply_type::META_CONTEXT, &[&id.to_be_bytes(), ALLOCATION]);
    }

    pub fn refuse(&mut self, refusal: &Refusal) {
        self.reply(reply_type::ERROR | refusal.denial as u32, &[message(&refusal.why)]);
    }

    /// The answer to NBD_OPT_EXPORT_NAME, which has no reply header.
    pub fn bare_export(&mut self, terms: &Terms, client: ClientFlags) {
        self.bytes.put_slice(&terms.size_and_flags());
        self.bytes.put_bytes(0, if client.no_zeroes { 0 } else { PADDING_BYTES });
    }
}

/// As much of an explanation as every client accepts.
pub fn message(why: &str) -> &[u8] {
    const MAX_MESSAGE_BYTES: usize = 1024;
    &why.as_bytes()[..why.floor_char_boundary(MAX_MESSAGE_BYTES)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contexts(queries: &[&str]) -> Vec<u8> {
        let mut data = b"\0\0\0\x02vm".to_vec();
        data.put_u32(queries.len() as u32);
        for query in queries {
            data.put_u32(query.len() as u32);
            data.put_slice(query.as_bytes());
        }
        data
    }

    #[test]
    fn wildcards_list_a_context_but_do_not_select_it() {
        for (queries, listed, selected) in [
            (&[][..], true, false),
            (&["base:"], true, false),
            (&["qemu:x", "base:allocation"], true, true),
            (&["base:other"], false, false),
        ] {
            let data = contexts(queries);
            let list = Ask::ListContexts { name: "vm", allocation: listed };
            let set = Ask::SetContexts { name: "vm", allocation: selected };
            assert_eq!(Ask::parse(code::LIST_META_CONTEXT, &data), Ok(list));
            assert_eq!(Ask::parse(code::SET_META_CONTEXT, &data), Ok(set));
        }
    }

    #[test]
    fn only_the_exact_length_of_an_option_is_valid() {
        let go = b"\0\0\0\x02vm\0\x01\0\x03".to_vec();
        for (code, mut data) in [(code::GO, go), (code::SET_META_CONTEXT, contexts(&["a:b"]))] {
            let exact = data.len();
            data.extend([0; 8]);
            for length in 0..=data.len() {
                let denial = Ask::parse(code, &data[..length]).err().map(|no| no.denial);
                assert_eq!(denial, (length != exact).then_some(Denial::Invalid));
            }
        }
    }

    #[test]
    fn damaged_options_never_yield_a_name_that_breaks_the_string_rules() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut data = contexts(&["base:allocation", ""]);
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..data.len());
                data[at] = rng.choice([0, 1, 0x80, 0xff]).unwrap();
            }
            if let Ok(Ask::SetContexts { name, .. } | Ask::Go(name) | Ask::ExportName(name)) =
                Ask::parse(rng.u32(..12), &data)
            {
                assert!(!name.contains('\0') && name.len() < data.len());
            }
        }
    }
}
