//! The methods that a disk can run, what each would earn, and `--require`.

use clap::ValueEnum;

use crate::base::{Error, Obstacle};
use crate::drive::Disk;
use crate::sanitize::{Category, Erasure, Method, OpenDisk, Request, Rule};

/// One way to erase a disk.
#[derive(Clone, Debug)]
pub struct Choice {
    pub method: Method,
    /// It goes on with an interrupted overwrite.
    pub resumes: bool,
    pub category: Option<Category>,
    /// The disk has the method, but this must be put right first.
    pub obstacle: Option<Error>,
}

/// `auto`, and each method that the disk would run as named. `earned` gives a plan's category.
pub(super) fn choices(
    open: &OpenDisk,
    request: &Request,
    earned: impl Fn(&Erasure) -> Option<Category>,
) -> Vec<Choice> {
    let choice = |&method: &Method| {
        let (category, obstacle) = match open.plan(&Request { method, ..request.clone() }) {
            Ok(plan) if [Method::Auto, plan.offer().method].contains(&method) => {
                (earned(&plan), None)
            }
            Err(error) if method == Method::Auto => (None, Some(error)),
            Err(error) if matches!(error.obstacle()?, Obstacle::Frozen | Obstacle::Siblings) => {
                (Rule::earned(method, &open.describe().ok()?), Some(error))
            }
            _ => return None,
        };
        Some(Choice { method, resumes: false, category, obstacle })
    };
    Method::value_variants().iter().filter_map(choice).collect()
}

/// The refusal of the `planned` method, which earns less than is `required`.
pub(super) fn falls_short(
    disk: &Disk,
    (planned, earned): (Method, Option<Category>),
    required: Category,
    choices: &[Choice],
) -> Error {
    let earns = earned.map_or("no category".into(), |it| format!("only {it}"));
    let cause = format!("{required} is required, and {planned} would earn {earns} on this disk");
    let enough = choices.iter().filter(|it| it.category >= Some(required));
    let (ready, hindered): (Vec<_>, Vec<_>) =
        enough.filter(|it| it.method != Method::Auto).partition(|it| it.obstacle.is_none());
    let ready = Vec::from_iter(ready.iter().map(|it| it.method.to_string())).join(" or ");
    let remedy = match hindered.first().and_then(|it| Some((it.method, it.obstacle.as_ref()?))) {
        _ if !ready.is_empty() => format!("use --method {ready}, which would earn it"),
        Some((method, error)) => format!("--method {method} would earn it, but {}", error.cause()),
        None if disk.keeps_old_blocks() => {
            "erase the storage beneath it, which keeps its old blocks, or leave out --require"
                .into()
        }
        None if earned.is_none() => {
            "let the erase open the hidden area, without --keep-dco, or leave out --require".into()
        }
        None => "no method that this disk offers here earns purge: that takes a real drive's own \
                 sanitize-block or sanitize-crypto, or on a magnetic one also sanitize-overwrite \
                 or security-enhanced. Attach the drive directly, destroy it, or accept clear"
            .into(),
    };
    Error::refused(cause, remedy).because(Obstacle::Unsupported)
}
