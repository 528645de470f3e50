//! The web page that checks signed files, offline. Its scripts mirror this folder's parent.

use serde::Serialize;
use sha2::{Digest, Sha256};
use ssh_key::encoding::Encode;
use ssh_key::encoding::base64::{Base64, Encoding};

use super::Tool;
use super::signers::Grant;
use crate::sanitize::RULES;

const PAGE: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = concat!(
    include_str!("bytes.js"),
    include_str!("signature.js"),
    include_str!("trust.js"),
    include_str!("pdf.js"),
    include_str!("documents.js"),
    include_str!("page.js"),
);

#[derive(Serialize)]
struct Settings<'a> {
    tool: &'static str,
    rules: u32,
    signers: Vec<TrustedKey<'a>>,
}

#[derive(Serialize)]
struct TrustedKey<'a> {
    principals: &'a str,
    /// In SSH's wire format.
    #[serde(with = "hex")]
    key: Vec<u8>,
    fingerprint: String,
    authority: bool,
    valid_after: Option<i64>,
    valid_before: Option<i64>,
}

/// The whole page, which trusts what `grants` do.
pub fn page(grants: &[Grant]) -> std::io::Result<String> {
    let signers = grants.iter().map(trusted_key).collect::<Result<_, _>>();
    let signers = signers.map_err(std::io::Error::other)?;
    let settings = Settings { tool: Tool::VERSION_AND_BUILD, rules: RULES, signers };
    // A principal must not end the element that it stands in.
    let settings = serde_json::to_string(&settings)?.replace('<', "\\u003c");
    let hash = |text: &str| Base64::encode_string(&Sha256::digest(text));
    // The settings come last, since they alone could hold a marker.
    Ok(PAGE
        .replace("{{style-hash}}", &hash(STYLE))
        .replace("{{script-hash}}", &hash(SCRIPT))
        .replace("{{style}}", STYLE)
        .replace("{{script}}", SCRIPT)
        .replace("{{settings}}", &settings))
}

/// Whether `bytes` are such a page, and so may be replaced by another.
pub fn is_page(bytes: &[u8]) -> bool {
    String::from_utf8_lossy(bytes)
        .contains(r#"<meta name="generator" content="nullproof checker">"#)
}

fn trusted_key<'a>(grant: &Grant<'a>) -> ssh_key::encoding::Result<TrustedKey<'a>> {
    Ok(TrustedKey {
        principals: grant.principals,
        key: grant.key.data().encode_vec()?,
        fingerprint: grant.key.fingerprint(),
        authority: grant.is_authority,
        valid_after: grant.valid_after.map(|time| time.as_second()),
        valid_before: grant.valid_before.map(|time| time.as_second()),
    })
}
