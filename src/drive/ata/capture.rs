//! IDENTIFY data that was saved to a file.

use crate::base::text;
use crate::drive::Disk;
use crate::wire::ata::{BLOCK, Identify};

/// The disk that a capture describes: 512 raw bytes, or the text of `hdparm --Istdout`.
pub fn decode_capture(bytes: &[u8], location: String) -> Result<Disk, String> {
    let identify = parse_capture(bytes)?;
    Ok(Disk { wwn: identify.wwn(), ..Disk::from_identify(&identify, location) })
}

fn parse_capture(bytes: &[u8]) -> Result<Identify, String> {
    let block = match <[u8; BLOCK]>::try_from(bytes) {
        Ok(raw) => raw,
        Err(_) => from_words(
            &text::decode(bytes)
                .map_err(|_| format!("it holds {} bytes, and is no text", bytes.len()))?,
        )?,
    };
    Ok(Identify::decode(&block)?)
}

/// Takes the lines that hold only 4-digit words, so a heading or a pasted prompt does no harm.
fn from_words(text: &str) -> Result<[u8; BLOCK], String> {
    let word =
        |digits: &str| hex::FromHex::from_hex(digits).ok().map(|[high, low]: [u8; 2]| [low, high]);
    let lines = text
        .lines()
        .filter_map(|line| line.split_whitespace().map(word).collect::<Option<Vec<_>>>());
    let words: Vec<_> = lines.flatten().collect();
    words
        .as_flattened()
        .try_into()
        .map_err(|_| format!("it holds {} hexadecimal words, not 256", words.len()))
}
