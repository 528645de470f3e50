//! Which method an NVMe namespace gets. Scope comes first: no command may reach a namespace that
//! the user did not name.

use super::remedies::OVERWRITE_INSTEAD;
use crate::base::{Error, Obstacle, Result};
use crate::drive::nvme::{Node, Survey, namespaces};
use crate::sanitize::host::overwrites_instead;
use crate::sanitize::{Method, Request};
use crate::store::MediumId;
use crate::wire::nvme::{Controller, FormatErase, SanitizeAction};

/// An erase by the drive's firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    Sanitize(SanitizeAction),
    Format(FormatErase),
}

/// Strongest first. Within a category, an erase of the flash comes before a change of key.
const METHODS: [(Method, Firmware); 5] = [
    (Method::SanitizeBlock, Firmware::Sanitize(SanitizeAction::Block)),
    (Method::SanitizeCrypto, Firmware::Sanitize(SanitizeAction::Crypto)),
    (Method::SanitizeOverwrite, Firmware::Sanitize(SanitizeAction::Overwrite)),
    (Method::NvmeFormat, Firmware::Format(FormatErase::UserData)),
    (Method::NvmeFormatCrypto, Firmware::Format(FormatErase::Crypto)),
];

pub struct Choice {
    pub method: Method,
    /// `None` for the host's overwrite.
    pub firmware: Option<Firmware>,
    /// The other namespaces that the command erases, each by the node that the user named.
    pub siblings: Vec<Node>,
    pub warnings: Vec<String>,
}

impl Firmware {
    pub fn of(method: Method) -> Option<Self> {
        METHODS.iter().find(|(named, _)| *named == method).map(|(_, firmware)| *firmware)
    }

    /// Whether it erases every namespace of the drive. With FNA bit 0 alone the standard lets a
    /// secure erase stay in one namespace, but a drive that ignores the difference erases all.
    pub fn is_drive_wide(self, controller: &Controller) -> bool {
        matches!(self, Self::Sanitize(_))
            || controller.formats_together
            || controller.erases_together
    }

    fn is_offered(self, controller: &Controller) -> bool {
        match self {
            Self::Sanitize(action) => controller.offers_sanitize(action),
            Self::Format(erase) => controller.offers_format(erase),
        }
    }
}

/// What stands in the way of a method that the drive offers.
struct Hindrance {
    cause: String,
    /// How to get that method.
    way: String,
    /// How to do without it.
    instead: &'static str,
    obstacle: Obstacle,
}

impl Hindrance {
    fn refusal(self) -> Error {
        Error::refused(self.cause, format!("{}; or {}", self.way, self.instead))
            .because(self.obstacle)
    }
}

pub fn choose(found: &Survey, request: &Request) -> Result<Choice> {
    match (request.method, Firmware::of(request.method)) {
        (method, Some(firmware)) if firmware.is_offered(&found.controller) => {
            let mut choice =
                by_firmware(found, request, method, firmware).map_err(Hindrance::refusal)?;
            choice.warnings.extend(may_stall(found, firmware).then(|| STALLS.into()));
            Ok(choice)
        }
        (Method::Auto, _) => Ok(strongest(found, request)),
        (Method::Overwrite, _) => Ok(by_host(Vec::new())),
        // Scripts have always been able to name these for any target.
        (asked @ (Method::Security | Method::SecurityEnhanced), _) => {
            Ok(by_host(vec![overwrites_instead(asked)]))
        }
        (asked, _) => Err(not_offered(found, asked)),
    }
}

const STALLS: &str = "Owners of this model report that a Sanitize can stall for good, which leaves \
    the drive unusable.";

/// Intel's 660p, by issues 752, 1784 and 3027 of nvme-cli.
fn may_stall(found: &Survey, firmware: Firmware) -> bool {
    matches!(firmware, Firmware::Sanitize(_)) && found.disk.model.contains("SSDPEKNW")
}

fn offered(found: &Survey) -> impl Iterator<Item = (Method, Firmware)> {
    METHODS.into_iter().filter(|(_, firmware)| firmware.is_offered(&found.controller))
}

/// The first method that may run, with a word on what stands in the way of the best one.
fn strongest(found: &Survey, request: &Request) -> Choice {
    let mut passed_over = None;
    for (method, firmware) in offered(found) {
        if may_stall(found, firmware) {
            passed_over.get_or_insert_with(|| format!("{STALLS} So {method} was passed over."));
            continue;
        }
        match by_firmware(found, request, method, firmware) {
            Ok(mut choice) => {
                choice.warnings.extend(passed_over);
                return choice;
            }
            Err(why) => _ = passed_over.get_or_insert_with(|| gain(method, firmware, why)),
        }
    }
    by_host(passed_over.into_iter().collect())
}

fn gain(method: Method, firmware: Firmware, Hindrance { cause, way, .. }: Hindrance) -> String {
    let reach = match firmware {
        Firmware::Sanitize(_) => "spare flash, caches and hidden areas",
        Firmware::Format(_) => "flash that the host cannot address",
    };
    format!(
        "The drive offers {method}, which is meant to reach {reach} too. It was passed over, \
         because {cause}. To get it, {way}."
    )
}

fn by_host(warnings: Vec<String>) -> Choice {
    Choice { method: Method::Overwrite, firmware: None, siblings: Vec::new(), warnings }
}

fn by_firmware(
    found: &Survey,
    request: &Request,
    method: Method,
    firmware: Firmware,
) -> Result<Choice, Hindrance> {
    check_fabric(found, request)?;
    let siblings = match firmware.is_drive_wide(&found.controller) {
        true => named_siblings(found, &request.named, &method.to_string())?,
        false => Vec::new(),
    };
    Ok(Choice { method, firmware: Some(firmware), siblings, warnings: Vec::new() })
}

/// The other namespaces that a PSID revert erases: all of them.
pub fn reverted_siblings(found: &Survey, request: &Request) -> Result<Vec<Node>> {
    let refusal = |why: Hindrance, also| {
        Error::refused(why.cause, format!("{}{also}", why.way)).because(why.obstacle)
    };
    check_fabric(found, request).map_err(|why| refusal(why, ""))?;
    named_siblings(found, &request.named, "a PSID revert")
        .map_err(|why| refusal(why, ", with the same PSID and method"))
}

fn check_fabric(found: &Survey, request: &Request) -> Result<(), Hindrance> {
    let topology = &found.layout.topology;
    if topology.is_on_fabric() && !request.allow_fabrics {
        return Err(Hindrance {
            cause: format!(
                "the drive is reached over a fabric ({}), where other hosts may share it",
                topology.transport
            ),
            way: "make sure that none does, and add --allow-fabrics".into(),
            instead: OVERWRITE_INSTEAD,
            obstacle: Obstacle::Bridge,
        });
    }
    Ok(())
}

/// A named node for each other namespace of the drive, or else a list of the rest.
fn named_siblings(
    found: &Survey,
    named: &[MediumId],
    action: &str,
) -> Result<Vec<Node>, Hindrance> {
    let (mut siblings, mut unnamed, mut elsewhere) = (Vec::new(), Vec::new(), Vec::new());
    for &namespace in &found.layout.attached {
        let mut nodes = found.layout.topology.nodes.iter().filter(|it| it.namespace == namespace);
        match (nodes.clone().find(|node| named.contains(&node.medium)), nodes.next()) {
            (Some(node), _) => siblings.push(node.clone()),
            (None, Some(node)) => unnamed.push(node),
            (None, None) => elsewhere.push(namespace),
        }
    }
    let mut missing: Vec<_> = unnamed.iter().map(|node| node.to_string()).collect();
    let way = if !elsewhere.is_empty() {
        missing.push(format!("{} (attached, with no block device here)", namespaces(&elsewhere)));
        "detach what has no block device here with `nvme detach-ns`, and name the rest too".into()
    } else if !unnamed.is_empty() {
        let paths: Vec<_> = unnamed.iter().map(|node| node.path.display().to_string()).collect();
        format!("name {} in the same erase", paths.join(" "))
    } else {
        return Ok(siblings);
    };
    Err(Hindrance {
        cause: format!(
            "{action} would also erase {}, which this run does not hold",
            missing.join(", ")
        ),
        way,
        instead: "leave out --method, to erase only what is named",
        obstacle: Obstacle::Siblings,
    })
}

fn not_offered(found: &Survey, asked: Method) -> Error {
    let others: Vec<_> = offered(found).map(|(method, _)| method.to_string()).collect();
    let remedy = match &others[..] {
        [] => OVERWRITE_INSTEAD.into(),
        _ => format!("choose {}, or {OVERWRITE_INSTEAD}", others.join(" or ")),
    };
    Error::refused(format!("this NVMe drive does not support {asked}"), remedy)
        .because(Obstacle::Unsupported)
}
