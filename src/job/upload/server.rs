//! A folder on a web server that takes files by HTTP PUT.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, Instant};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::Agent;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderValue, Request, StatusCode, Uri};

use crate::base::{Error, Result, text};
use crate::report::web;

const PAUSES: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(2)];
/// For a small request. Nor does a try begin after this long, so that a bench is not held up.
const PATIENCE: Duration = Duration::from_secs(15);
const SLOWEST_BYTES_PER_SECOND: u64 = 32 << 10;
/// All but the unreserved characters of RFC 3986, section 2.3.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// It is shown and stored without its password and its query, which may be secrets.
#[derive(Clone)]
pub struct Address(Uri);

#[derive(Clone)]
pub struct Server {
    pub(super) address: Address,
    /// Absolute, for a later `upload` from any folder.
    pub(super) token_file: Option<PathBuf>,
    authorization: Option<HeaderValue>,
    agent: Agent,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        web::parse_address(text).map(Self)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host) = (self.0.scheme_str().unwrap_or_default(), self.authority());
        let host = host.rsplit_once('@').map_or(host, |(_, host)| host);
        write!(f, "{scheme}://{host}{}", self.folder())
    }
}

impl Address {
    fn authority(&self) -> &str {
        self.0.authority().map_or("", |it| it.as_str())
    }

    fn folder(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    fn with_path(&self, path: &str) -> String {
        let query = self.0.query().map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}://{}{path}{query}", self.0.scheme_str().unwrap_or_default(), self.authority())
    }
}

impl Server {
    /// Reads the token, and sends nothing.
    pub fn new(address: Address, token_file: Option<&Path>) -> Result<Self> {
        let authorization = token_file.map(authorization).transpose()?;
        let is_exposed = address.0.scheme_str() == Some("http") && !web::is_local(&address.0);
        if is_exposed && authorization.is_some() {
            tracing::warn!("the token goes to {address} unencrypted; https would protect it");
        }
        let token_file = token_file.and_then(|path| std::path::absolute(path).ok());
        let settings = web::client_for(&address.0)
            .allow_non_standard_methods(true)
            .timeout_connect(Some(PATIENCE));
        Ok(Self { address, token_file, authorization, agent: settings.build().into() })
    }

    /// Tries again while the trouble [`may_pass`].
    pub(super) fn put(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let (began, mut pauses) = (Instant::now(), PAUSES.into_iter());
        loop {
            let tried = self.put_once(name, contents);
            let tries_again = tried.as_ref().is_err_and(may_pass) && began.elapsed() < PATIENCE;
            match pauses.next().filter(|_| tries_again) {
                Some(pause) => std::thread::sleep(pause),
                None => return tried,
            }
        }
    }

    fn put_once(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let folder = self.address.folder();
        let path = format!("{folder}/{}", utf8_percent_encode(name, ESCAPED));
        let mut status = self.request("PUT", &path, contents)?;
        // RFC 4918, section 9.7.1: a folder on the way is missing. Some servers say 404.
        if matches!(status, StatusCode::CONFLICT | StatusCode::NOT_FOUND) {
            for (end, _) in path.match_indices('/').skip(1) {
                self.request("MKCOL", &path[..=end], &[])?;
            }
            status = self.request("PUT", &path, contents)?;
        }
        let kind = match status.as_u16() {
            200..=299 => return Ok(()),
            408 | 423 | 429 | 500 | 502..=504 => io::ErrorKind::ResourceBusy,
            _ => io::ErrorKind::InvalidData,
        };
        Err(io::Error::new(kind, format!("it answered {status}")))
    }

    fn request(&self, method: &str, path: &str, body: &[u8]) -> io::Result<StatusCode> {
        let mut request = Request::builder().method(method).uri(self.address.with_path(path));
        if let Some(value) = &self.authorization {
            request = request.header(AUTHORIZATION, value);
        }
        let request = request.body(body).map_err(io::Error::other)?;
        let limit = PATIENCE + Duration::from_secs(body.len() as u64 / SLOWEST_BYTES_PER_SECOND);
        let request = self.agent.configure_request(request).timeout_global(Some(limit)).build();
        self.agent.run(request).map(|answer| answer.status()).map_err(with_remedy)
    }
}

fn with_remedy(error: ureq::Error) -> io::Error {
    match error.into_io() {
        error if error.to_string().contains("peer certificate") => io::Error::new(
            error.kind(),
            format!("{error} (name the authority that signed it in SSL_CERT_FILE)"),
        ),
        error => error,
    }
}

/// Whether the server is away or busy. Otherwise it has said no, or its certificate is bad.
pub(super) fn may_pass(error: &io::Error) -> bool {
    error.kind() != io::ErrorKind::InvalidData
}

fn authorization(token_file: &Path) -> Result<HeaderValue> {
    let refuse = |why: String| {
        Error::usage(
            format!("cannot use the token file {}: {why}", token_file.display()),
            "put the token alone on one line, and name that with --upload-token-file",
        )
    };
    let line = text::read_secret(token_file).map_err(|error| refuse(error.to_string()))?;
    // A token has no spaces, so this line names its own scheme, such as Basic.
    let scheme = if line.trim().contains(' ') { "" } else { "Bearer " };
    let value = HeaderValue::try_from(format!("{scheme}{}", line.trim()));
    let mut value = (value.ok().filter(|it| it.to_str().is_ok()))
        .ok_or_else(|| refuse("it holds a character that HTTP does not allow".into()))?;
    value.set_sensitive(true);
    Ok(value)
}
