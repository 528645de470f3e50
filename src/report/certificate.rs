//! What people state about a run, from flags, the control API or a settings file.

use std::collections::BTreeMap;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text::read_user_file;
use crate::base::{Error, Result};

/// Several pages of text.
const MAX_FIELD_CHARACTERS: usize = 20_000;

/// The fields of a NIST SP 800-88 certificate that only people can supply.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::Args)]
#[command(next_help_heading = "Certificate", about = None, long_about = None)]
#[non_exhaustive]
pub struct Certificate {
    /// Who sanitized the disk
    #[arg(long, value_name = "NAME")]
    pub operator: Option<String>,
    /// Who verifies the result
    #[arg(long, value_name = "NAME")]
    pub verifier: Option<String>,
    /// The organisation that they work for
    #[arg(long, value_name = "NAME", alias = "organization")]
    pub organisation: Option<String>,
    /// Whose disk it is
    #[arg(long, value_name = "NAME")]
    pub customer: Option<String>,
    /// Where the work was done
    #[arg(long, value_name = "PLACE", alias = "site")]
    pub location: Option<String>,
    /// The disk's asset tag or property number
    #[arg(long, value_name = "TAG")]
    pub asset_tag: Option<String>,
    /// The case or ticket number
    #[arg(long, value_name = "NUMBER")]
    pub case_number: Option<String>,
    /// Anything else for the record
    #[arg(long, value_name = "TEXT")]
    pub notes: Option<String>,
    /// The operator's job title.
    #[arg(skip)]
    pub operator_title: Option<String>,
    /// The operator's telephone number or address.
    #[arg(skip)]
    pub operator_contact: Option<String>,
    /// The verifier's job title.
    #[arg(skip)]
    pub verifier_title: Option<String>,
    /// The verifier's telephone number or address.
    #[arg(skip)]
    pub verifier_contact: Option<String>,
    /// Where the verifier works, if not at `location`.
    #[arg(skip)]
    pub verifier_location: Option<String>,
    /// Who made the disk.
    #[arg(skip)]
    pub manufacturer: Option<String>,
    /// What kind of medium it is, such as magnetic, flash or hybrid.
    #[arg(skip)]
    pub media_type: Option<String>,
    /// The user or computer that it came from.
    #[arg(skip)]
    pub media_source: Option<String>,
    /// How its data was classified.
    #[arg(skip)]
    pub confidentiality_before: Option<String>,
    /// How the disk is classified now.
    #[arg(skip)]
    pub confidentiality_after: Option<String>,
    /// Whether and where its data was backed up.
    #[arg(skip)]
    pub backup: Option<String>,
    /// Where it goes next, such as reuse, recycling or the maker.
    #[arg(skip)]
    pub destination: Option<String>,
    /// What erased the disk before a read-back. It is the operator's word: nullproof did not see it.
    #[arg(skip)]
    pub erased_by: Option<String>,
}

impl Certificate {
    fn fields(&mut self) -> [(&'static str, &mut Option<String>); 21] {
        [
            ("operator", &mut self.operator),
            ("verifier", &mut self.verifier),
            ("organisation", &mut self.organisation),
            ("customer", &mut self.customer),
            ("location", &mut self.location),
            ("asset_tag", &mut self.asset_tag),
            ("case_number", &mut self.case_number),
            ("notes", &mut self.notes),
            ("operator_title", &mut self.operator_title),
            ("operator_contact", &mut self.operator_contact),
            ("verifier_title", &mut self.verifier_title),
            ("verifier_contact", &mut self.verifier_contact),
            ("verifier_location", &mut self.verifier_location),
            ("manufacturer", &mut self.manufacturer),
            ("media_type", &mut self.media_type),
            ("media_source", &mut self.media_source),
            ("confidentiality_before", &mut self.confidentiality_before),
            ("confidentiality_after", &mut self.confidentiality_after),
            ("backup", &mut self.backup),
            ("destination", &mut self.destination),
            ("erased_by", &mut self.erased_by),
        ]
    }

    /// Sets a field by its name, spelled as in the report or as a flag.
    pub(crate) fn set(&mut self, name: &str, text: &str) -> Result<()> {
        let wanted = name.trim().to_lowercase().replace('-', "_").replace("organiz", "organis");
        if let Some((_, field)) = self.fields().into_iter().find(|(name, _)| *name == wanted) {
            *field = Some(text.into());
            return Ok(());
        }
        let names = self.fields().map(|(name, _)| name).join(", ");
        Err(Error::usage(format!("{name:?} is no certificate field"), format!("use {names}")))
    }

    /// Takes from `defaults` each field that is not set here, and refuses one that is too long.
    pub(crate) fn over(mut self, defaults: &Self) -> Result<Self> {
        let mut defaults = defaults.clone();
        for ((name, field), (_, default)) in self.fields().into_iter().zip(defaults.fields()) {
            *field = field.take().or(default.take());
            if field.as_ref().is_some_and(|text| text.chars().count() > MAX_FIELD_CHARACTERS) {
                return Err(Error::usage(
                    format!("{name} is over the limit of {MAX_FIELD_CHARACTERS} characters"),
                    "shorten it",
                ));
            }
        }
        Ok(self)
    }

    /// Reads a TOML file of `field = "text"` lines.
    pub(crate) fn from_settings(path: &Path) -> Result<Self> {
        let within = |error: Error| {
            let cause = format!("cannot use the settings in {path:?}: {}", error.cause());
            Error::usage(cause, error.remedy())
        };
        let text = read_user_file(path)
            .map_err(|error| within(Error::usage(error.to_string(), "name a TOML file")))?;
        Self::from_toml(&text).map_err(within)
    }

    fn from_toml(text: &str) -> Result<Self> {
        let invalid = |offset: usize, cause: &str| {
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            // Pasted text brings curly quotes and no-break spaces, which look right.
            let odd = text
                .lines()
                .nth(line - 1)
                .unwrap_or_default()
                .chars()
                .find(|&c| matches!(c, '\u{A0}' | '\u{2018}'..='\u{201E}'));
            let odd = odd.map(|c| format!(" (the line holds {c:?})")).unwrap_or_default();
            Error::usage(
                format!("line {line}: {cause}{odd}"),
                "write each line as field = \"text\", in straight quotes, with each \\ doubled and \
                 with no [section]",
            )
        };
        let table: BTreeMap<String, toml::Spanned<toml::Value>> = toml::from_str(text)
            .map_err(|error| invalid(error.span().map_or(0, |span| span.start), error.message()))?;
        let mut certificate = Self::default();
        for (name, value) in &table {
            match value.get_ref() {
                toml::Value::String(value) => certificate.set(name, value)?,
                toml::Value::Array(_) | toml::Value::Table(_) => {
                    return Err(invalid(value.span().start, &format!("{name:?} is not text")));
                }
                // As typed: the case number 2024.10 is not 2024.1.
                _ => certificate.set(name, &text[value.span()])?,
            }
        }
        Ok(certificate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_of_the_report_can_be_set_by_its_name() {
        let mut certificate = Certificate::default();
        let names = serde_json::to_value(&certificate).unwrap();
        for name in names.as_object().unwrap().keys() {
            certificate.set(name, name).unwrap();
            assert_eq!(serde_json::to_value(&certificate).unwrap()[name], **name);
        }
    }

    #[test]
    fn settings_keep_what_was_typed_and_yield_to_flags() {
        let settings = "case-number = 2024.10\nOrganization = 'Lab'\noperator = 'Night shift'";
        let flags = Certificate { operator: Some("Day shift".into()), ..Certificate::default() };
        let merged = flags.over(&Certificate::from_toml(settings).unwrap()).unwrap();
        assert_eq!(merged.case_number.unwrap(), "2024.10");
        assert_eq!(merged.organisation.unwrap(), "Lab");
        assert_eq!(merged.operator.unwrap(), "Day shift");
    }

    #[test]
    fn bad_settings_are_named() {
        for (settings, cause) in [
            ("operater = 'x'", "\"operater\" is no certificate field"),
            ("\nnotes = “x”", "line 2"),
            ("notes\u{A0}= 'x'", r"holds '\u{a0}'"),
            ("[certificate]\nnotes = 'x'", "\"certificate\" is not text"),
        ] {
            let error = Certificate::from_toml(settings).unwrap_err();
            assert!(error.cause().contains(cause), "{error}");
        }
        let notes = Some("x".repeat(MAX_FIELD_CHARACTERS + 1));
        assert!(Certificate { notes, ..Default::default() }.over(&Default::default()).is_err());
    }
}
