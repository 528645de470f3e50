//! `--format [TARGET=]FORMAT`, for every command that takes a target.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::ValueEnum;
use clap::builder::{OsStringValueParser, PossibleValue, TypedValueParser};

use crate::base::{Error, Result, text};
use crate::job::JobRequest;
use crate::job::batch::Entry;
use crate::store::Format;

#[derive(Clone, Default, clap::Args)]
#[group(skip)]
pub struct Formats {
    /// The format of the images, or of one; needed when a file starts like a container
    #[arg(long, value_name = "[TARGET=]FORMAT", value_parser = ChoiceParser)]
    format: Vec<Choice>,
}

#[derive(Clone)]
struct Choice {
    target: Option<OsString>,
    format: Format,
}

impl Formats {
    /// The format of a command's only target.
    pub fn of_only(&self, target: &OsStr) -> Result<Option<Format>> {
        self.check(&[target])?;
        self.of(&[target])
    }

    /// An entry for each target, with its format.
    pub fn entries(&self, targets: &[OsString], request: &JobRequest) -> Result<Vec<Entry>> {
        self.check(&targets.iter().map(OsString::as_os_str).collect::<Vec<_>>())?;
        let choices = self.by_target();
        let entry =
            |it: &OsString| Ok(Entry::new(it.clone(), chosen(&choices, &[it])?, request.clone()));
        targets.iter().map(entry).collect()
    }

    /// The format of the target that goes by any of these `names`.
    pub fn of(&self, names: &[&OsStr]) -> Result<Option<Format>> {
        chosen(&self.by_target(), names)
    }

    fn by_target(&self) -> Choices {
        let mut all = Choices::new();
        for choice in &self.format {
            all.entry(choice.target.as_deref().map(resolved)).or_default().push(choice.format);
        }
        all
    }

    /// Refuses a format for a target that is not among `names`. It is probably misspelt, and the
    /// target that was meant would be taken in another format.
    pub fn check(&self, names: &[&OsStr]) -> Result<()> {
        let mut targets = self.format.iter().filter_map(|choice| choice.target.as_deref());
        let names: BTreeSet<_> = names.iter().map(|name| resolved(name)).collect();
        match targets.find(|target| !names.contains(&resolved(target))) {
            Some(stray) => Err(Error::usage(
                format!("--format names {}, which is no target of this command", stray.display()),
                "spell it as you spelled the target",
            )),
            None => Ok(()),
        }
    }
}

/// The formats that were given for each target, and under `None` for all.
type Choices = BTreeMap<Option<OsString>, Vec<Format>>;

fn chosen(choices: &Choices, names: &[&OsStr]) -> Result<Option<Format>> {
    let own = names.iter().filter_map(|name| choices.get(&Some(resolved(name)))).flatten();
    Ok(agreed(own)?.or(agreed(choices.get(&None).into_iter().flatten())?))
}

fn agreed<'a>(mut formats: impl Iterator<Item = &'a Format>) -> Result<Option<Format>> {
    let first = formats.next().copied();
    if formats.any(|&format| Some(format) != first) {
        return Err(Error::usage(
            "--format gives one target two formats",
            "write --format TARGET=FORMAT once for each target",
        ));
    }
    Ok(first)
}

/// The same for every spelling of a path. A name that is no path stays as it is.
fn resolved(name: &OsStr) -> OsString {
    std::fs::canonicalize(name).map_or_else(|_| name.into(), Into::into)
}

/// Parses a [`Choice`], and tells help and shell completion which formats there are.
#[derive(Clone)]
struct ChoiceParser;

impl TypedValueParser for ChoiceParser {
    type Value = Choice;

    fn parse_ref(
        &self,
        command: &clap::Command,
        argument: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Choice, clap::Error> {
        OsStringValueParser::new().try_map(parse_choice).parse_ref(command, argument, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(Format::value_variants().iter().filter_map(Format::to_possible_value)))
    }
}

/// A target may hold `=` too, so the format is what follows the last one.
fn parse_choice(value: OsString) -> Result<Choice, String> {
    let mut parts = value.as_bytes().rsplitn(2, |&byte| byte == b'=');
    let format = text::choice(&String::from_utf8_lossy(parts.next().unwrap_or_default()))?;
    Ok(Choice { format, target: parts.next().map(|target| OsStr::from_bytes(target).into()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn formats(values: &[&str]) -> Formats {
        Formats { format: values.iter().map(|value| parse_choice(value.into()).unwrap()).collect() }
    }

    #[test]
    fn a_targets_own_format_wins_over_the_general_one() {
        let given = formats(&["a=b.img=QCOW2", "raw"]);
        assert_eq!(given.of(&["a=b.img".as_ref()]), Ok(Some(Format::Qcow2)));
        assert_eq!(given.of(&["c.img".as_ref()]), Ok(Some(Format::Raw)));
        assert_eq!(formats(&[]).of_only("a".as_ref()), Ok(None));
    }

    #[test]
    fn a_stray_or_contradictory_format_is_named() {
        let cause = |values| formats(values).of_only("a".as_ref()).unwrap_err().cause().to_owned();
        assert!(cause(&["b=raw"]).contains("names b"));
        assert!(cause(&["raw", "qcow2"]).contains("two formats"));
        assert!(parse_choice("a=zip".into()).is_err_and(|error| error.contains("qcow2")));
    }
}
