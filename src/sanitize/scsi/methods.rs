//! The methods on a SCSI drive: which it has, which one `auto` picks, and which are refused.

use std::io;

use crate::base::{Error, Obstacle, Result};
use crate::drive::scsi::{Link, Survey};
use crate::sanitize::host::overwrites_instead;
use crate::sanitize::{Method, Request};
use crate::store::MediumId;
use crate::wire::scsi::{Command, SanitizeAction, vital};

const SANITIZE_METHODS: [Method; 3] =
    [Method::SanitizeOverwrite, Method::SanitizeBlock, Method::SanitizeCrypto];

pub fn sanitize_action(method: Method) -> Option<SanitizeAction> {
    match method {
        Method::SanitizeOverwrite => Some(SanitizeAction::Overwrite),
        Method::SanitizeBlock => Some(SanitizeAction::Block),
        Method::SanitizeCrypto => Some(SanitizeAction::Crypto),
        _ => None,
    }
}

/// The method that a request comes to.
pub struct Choice {
    /// Never `auto`.
    pub method: Method,
    /// The drive's other logical units, which the method erases too.
    pub reaches: Vec<MediumId>,
    pub warnings: Vec<String>,
}

pub fn choose(link: &mut Link, found: &Survey, request: &Request) -> Result<Choice> {
    let overwrite = |warnings| Choice { method: Method::Overwrite, reaches: Vec::new(), warnings };
    match request.method {
        Method::Overwrite => return Ok(overwrite(Vec::new())),
        // Scripts have always been able to name these for a SCSI disk.
        asked @ (Method::Security | Method::SecurityEnhanced) => {
            return Ok(overwrite(vec![overwrites_instead(asked)]));
        }
        Method::Auto if found.volume.is_some() => return Ok(overwrite(Vec::new())),
        _ => {}
    }
    let offered = offered(link, found).map_err(|error| {
        let cause = format!("cannot ask the drive for its methods: {error}");
        Error::refused(cause, "check its cable, or use --method overwrite")
    })?;
    let method = match request.method {
        Method::Auto => match strongest(&offered, found) {
            Some(method) => method,
            None => return Ok(overwrite(Vec::new())),
        },
        asked if offered.contains(&asked) => asked,
        asked => return Err(not_offered(asked, &offered)),
    };
    let reaches = match other_units(link, found, request) {
        Ok(reaches) => reaches,
        Err(unnamed) if request.method == Method::Auto => {
            return Ok(overwrite(vec![format!(
                "The drive offers {method}, which also reaches spare sectors. It is not used, \
                 because it may erase {unnamed} too. Name all of the drive's disks to get it."
            )]));
        }
        Err(unnamed) => {
            let cause = format!("{method} may also erase {unnamed}, of the same drive");
            let remedy = "name all of the drive's disks in one command, or use --method overwrite";
            return Err(Error::refused(cause, remedy).because(Obstacle::Siblings));
        }
    };
    if method != Method::ScsiFormat && !link.drive.attachment.privileged {
        return Err(Error::refused(
            format!("the kernel does not let this user send the drive {method}"),
            "run as root, or with CAP_SYS_RAWIO and CAP_SYS_ADMIN; or use --method overwrite",
        ));
    }
    let warning = found.volume.map(|volume| {
        format!("This is {volume}. Its controller, and no drive, decides what {method} does.")
    });
    Ok(Choice { method, reaches, warnings: warning.into_iter().collect() })
}

/// The firmware's methods. FORMAT UNIT is mandatory, so it counts unless the drive denies it.
fn offered(link: &mut Link, found: &Survey) -> io::Result<Vec<Method>> {
    let mut offered = Vec::new();
    for method in SANITIZE_METHODS.into_iter().chain([Method::ScsiFormat]) {
        let question = Command::Supports(sanitize_action(method));
        let answer = if found.identity.inquiry.is_modern { link.ask(&question)? } else { None };
        if answer
            .and_then(|data| vital::is_supported(&data))
            .unwrap_or(method == Method::ScsiFormat)
        {
            offered.push(method);
        }
    }
    Ok(offered)
}

/// A method that earns Purge comes first, and of those a key change last, since what it leaves
/// cannot be told from other ciphertext.
fn strongest(offered: &[Method], found: &Survey) -> Option<Method> {
    let order = match found.disk.rotational {
        Some(true) => SANITIZE_METHODS,
        _ => [Method::SanitizeBlock, Method::SanitizeCrypto, Method::SanitizeOverwrite],
    };
    order.into_iter().find(|method| offered.contains(method))
}

/// A drive with two actuators has two logical units, and may erase both on a command to either.
/// The error names those that the user did not.
pub fn other_units(
    link: &Link,
    found: &Survey,
    request: &Request,
) -> Result<Vec<MediumId>, String> {
    if found.units == 1 {
        return Ok(Vec::new());
    }
    let others = &link.drive.attachment.other_units;
    let unnamed = others.iter().filter(|(medium, _)| !request.named.contains(medium));
    let mut unnamed: Vec<&str> = unnamed.map(|(_, path)| path.as_str()).collect();
    if found.units - 1 > others.len() as u64 {
        unnamed.push("a logical unit that Linux does not show");
    }
    match unnamed.is_empty() {
        true => Ok(others.iter().map(|(medium, _)| *medium).collect()),
        false => Err(unnamed.join(" and ")),
    }
}

fn not_offered(asked: Method, offered: &[Method]) -> Error {
    let methods: Vec<_> =
        offered.iter().chain([&Method::Overwrite]).map(Method::to_string).collect();
    let cause = format!("this SCSI disk does not support {asked}");
    Error::refused(cause, format!("use --method {}", methods.join(", or ")))
        .because(Obstacle::Unsupported)
}
