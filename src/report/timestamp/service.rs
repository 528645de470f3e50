//! Asks a timestamp service for a token, over HTTP (RFC 3161, section 3.4).

use std::io;
use std::str::FromStr;
use std::time::Duration;

use ureq::http::Uri;

use super::message::{Claim, request};
use super::trust::{Distrust, verify_own_signature};
use crate::report::{Signed, web};

/// For the whole exchange. A service that hangs must not hold up a bench.
const TIME_LIMIT: Duration = Duration::from_secs(15);

/// The address of a timestamp service.
#[derive(Clone, Debug)]
pub struct Service(Uri);

impl FromStr for Service {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        web::parse_address(text).map(Self)
    }
}

impl Service {
    /// Its name in messages. The rest of the address may hold a password.
    pub fn host(&self) -> &str {
        self.0.host().unwrap_or_default()
    }

    /// [`Self::stamp`], given up soon after `go_on` says no.
    pub fn stamp_while(&self, signed: &Signed, go_on: &dyn Fn() -> bool) -> io::Result<Vec<u8>> {
        let (service, signed) = (self.clone(), signed.clone());
        web::unless_stopped(go_on, move || service.stamp(&signed))
    }

    /// The service's reply, if that is an intact token for `signed`. Only two digests are sent.
    fn stamp(&self, signed: &Signed) -> io::Result<Vec<u8>> {
        let request = request(signed).map_err(io::Error::other)?;
        let post = self.agent().post(&self.0).content_type("application/timestamp-query");
        let mut response = post.send(request).map_err(ureq::Error::into_io)?;
        if !response.status().is_success() {
            return Err(io::Error::other(format!("it answered {}", response.status())));
        }
        let body = response.body_mut().with_config().limit(Signed::MAX_TOKEN_BYTES);
        let token = body.read_to_vec().map_err(ureq::Error::into_io)?;
        let refused = |fault: &str| io::Error::other(format!("its answer {fault}"));
        let claim = Claim::of(&token, signed).map_err(refused)?;
        if !claim.covers_signature {
            return Err(refused("is to another request"));
        }
        let doubt = match verify_own_signature(&token, signed) {
            Ok(_) => None,
            Err(Distrust::False(fault)) => return Err(refused(&fault)),
            Err(Distrust::Unconfirmed(why)) => Some(why),
        };
        // It is kept, since the fault may be this computer's.
        for doubt in doubt.into_iter().chain(claim.conflict_with(&signed.report)) {
            tracing::warn!("the timestamp token from {} {doubt}", self.host());
        }
        Ok(token)
    }

    fn agent(&self) -> ureq::Agent {
        web::client_for(&self.0).timeout_global(Some(TIME_LIMIT)).build().into()
    }
}
