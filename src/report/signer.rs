//! The public key that a signature names: a plain one, or an OpenSSH certificate of one.

use jiff::Timestamp;
use ring::signature::{self as rsa, RsaPublicKeyComponents};
use ssh_key::encoding::Encode;
use ssh_key::public::KeyData;
use ssh_key::{Algorithm, Certificate, EcdsaCurve, HashAlg, PublicKey, SshSig};

pub(super) const NAMESPACE: &str = "nullproof";
/// These restrict a login, and say nothing of a signature.
const LOGIN_OPTIONS: [&str; 3] = ["force-command", "source-address", "verify-required"];

#[derive(Clone, Debug)]
pub struct Signer(PublicKey);

/// What a certificate's own signature shows.
#[derive(PartialEq)]
pub(super) enum Seal {
    Intact,
    Broken,
    /// Its authority's key is of a type that cannot be checked here.
    Unknown,
}

impl Signer {
    /// From `TYPE KEY [COMMENT]`, as in a `.pub` file.
    pub(super) fn parse(line: &str) -> ssh_key::Result<Self> {
        match line.split(' ').next().is_some_and(|kind| kind.contains("-cert-")) {
            true => Ok(Self::of(KeyData::Certificate(Certificate::from_openssh(line)?.into()))),
            false => PublicKey::from_openssh(line).map(Self),
        }
    }

    pub(super) fn of(key: impl Into<PublicKey>) -> Self {
        Self(key.into())
    }

    /// The form that [`Self::parse`] takes.
    pub fn to_line(&self) -> ssh_key::Result<String> {
        self.certificate().map_or_else(|| self.0.to_openssh(), Certificate::to_openssh)
    }

    /// With its certificate, if it has one.
    pub(super) fn data(&self) -> &KeyData {
        self.0.key_data()
    }

    pub(super) fn plain(&self) -> &KeyData {
        self.certificate().map_or(self.data(), Certificate::public_key)
    }

    pub(super) fn certificate(&self) -> Option<&Certificate> {
        self.data().certificate()
    }

    /// As `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.plain().fingerprint(HashAlg::Sha256).to_string()
    }

    /// Gives its type, if nullproof cannot sign or check with it.
    pub(super) fn unsupported_type(&self) -> Option<Algorithm> {
        let p256 = Algorithm::Ecdsa { curve: EcdsaCurve::NistP256 };
        Some(self.plain().algorithm()).filter(|it| ![Algorithm::Ed25519, p256].contains(it))
    }

    pub(super) fn has_signed(&self, message: &[u8], signature: &SshSig) -> bool {
        // ssh-key compares the two keys, and verifies with none that has a certificate.
        let (key, value) = (self.plain().clone(), signature.signature().clone());
        SshSig::new(key.clone(), signature.namespace(), signature.hash_alg(), value)
            .and_then(|plain| PublicKey::from(key).verify(NAMESPACE, message, &plain))
            .is_ok()
    }
}

pub(super) fn seal_of(certificate: &Certificate) -> Seal {
    let is_intact = match certificate.signature_key().algorithm() {
        Algorithm::Ed25519
        | Algorithm::Ecdsa { curve: EcdsaCurve::NistP256 | EcdsaCurve::NistP384 } => {
            Some(certificate.verify_signature().is_ok())
        }
        _ => has_rsa_seal(certificate),
    };
    match is_intact {
        Some(true) => Seal::Intact,
        Some(false) => Seal::Broken,
        None => Seal::Unknown,
    }
}

/// `None` unless the authority has an RSA key of a usual size, and hashed with SHA-2.
fn has_rsa_seal(certificate: &Certificate) -> Option<bool> {
    let (key, signature) = (certificate.signature_key().rsa()?, certificate.signature());
    let scheme = match signature.algorithm() {
        _ if !(2048..=8192).contains(&key.key_size()) => return None,
        Algorithm::Rsa { hash: Some(HashAlg::Sha256) } => &rsa::RSA_PKCS1_2048_8192_SHA256,
        Algorithm::Rsa { hash: Some(HashAlg::Sha512) } => &rsa::RSA_PKCS1_2048_8192_SHA512,
        _ => return None,
    };
    // The signature is the last field, and covers all before it.
    let mut signed = certificate.to_bytes().ok()?;
    signed.truncate(signed.len().checked_sub(signature.encoded_len_prefixed().ok()?)?);
    let key = RsaPublicKeyComponents { n: key.n().as_bytes(), e: key.e().as_bytes() };
    Some(key.verify(scheme, &signed, signature.as_bytes()).is_ok())
}

/// Why a certificate vouches for no signature at `time`, whoever trusts its authority. It reads on
/// from "its certificate".
pub(super) fn objection_to(certificate: &Certificate, time: Timestamp) -> Option<String> {
    let second = u64::try_from(time.as_second()).unwrap_or(0);
    let mut options = certificate.critical_options().keys();
    let unknown = options.find(|name| !LOGIN_OPTIONS.contains(&name.as_str()));
    let objection = match seal_of(certificate) {
        Seal::Broken => "was altered",
        Seal::Unknown => {
            "has an authority whose key is not Ed25519, P-256, P-384 or RSA with SHA-2"
        }
        _ if !certificate.cert_type().is_user() => "is a host's",
        _ if certificate.valid_principals().is_empty() => "names nobody",
        _ if second < certificate.valid_after() => "is not valid yet",
        _ if second >= certificate.valid_before() => "has expired",
        _ => return unknown.map(|name| format!("has the unknown critical option {name:?}")),
    };
    Some(objection.into())
}
