//! What happened in a run, in the words that the summary, `check` and the certificate share.

use super::{Report, Verdict};
use crate::base::units;
use crate::finding::{DriveLimit, Limit, Worded};
use crate::sanitize::{Category, Erase, Method, Performer, Rule, Technique};
use crate::verify::Verification;

impl Report {
    /// One sentence on what physically happened, and on how much was read back. For example:
    /// `Overwrite by the host, then a sampled read-back that covered 10.53% of the sectors.`
    pub(crate) fn what_happened(&self) -> String {
        let has = |limit: DriveLimit| self.limit_codes.contains(&limit.worded().1);
        let was_sent =
            has(DriveLimit::PsidRevert) || has(DriveLimit::PsidRevertUnanswered(String::new()));
        let revert = match (was_sent, has(DriveLimit::PsidRevertUnknown)) {
            (true, _) => " A PSID revert was sent first.",
            (false, true) => " A PSID revert may have been sent.",
            (false, false) => "",
        };
        self.erase_and_read_back() + revert
    }

    fn erase_and_read_back(&self) -> String {
        let read_back = self.verification.extent();
        let Some(erase) = &self.erase else {
            let whose = if self.stated_erase().is_some() { " by nullproof" } else { "" };
            return format!("No erase{whose}, only {read_back}.");
        };
        let technique = match self.technique_name() {
            Some(name) => name,
            None if erase.sending_is_recorded() => {
                return format!("No erase on record, only {read_back}.");
            }
            None => return format!("An erase whose fate is unknown, and {read_back}."),
        };
        let action = format!("{technique} by {}", self.performer_name(erase));
        let action = match self.verdict {
            Verdict::Passed => action[..1].to_uppercase() + &action[1..],
            _ => format!("Attempted {action}"),
        };
        match erase.method {
            Method::LuksKeys => format!(
                "{action}, then {read_back}. Only the LUKS keys were in scope: the ciphertext remains."
            ),
            _ => format!("{action}, then {read_back}."),
        }
    }

    /// What the operator says erased the disk before a read-back alone, marked as their word.
    pub(crate) fn stated_erase(&self) -> Option<String> {
        let text = self.certificate.erased_by.as_deref().filter(|_| self.erase.is_none())?.trim();
        (!text.is_empty()).then(|| format!("stated by the operator, not observed: {text}"))
    }

    /// Whether its erase covered only the LUKS keys, and left the ciphertext.
    pub(crate) fn is_keys_only(&self) -> bool {
        self.erase.as_ref().is_some_and(|erase| erase.method == Method::LuksKeys)
    }

    /// Whether the run was made with `--evidence`.
    pub(crate) fn was_evidence(&self) -> bool {
        let (_, code) = Limit::Evidence { is_protected: false }.worded();
        self.limit_codes.contains(&code)
    }

    /// What physically happened to the data, also for a report from before `erase.technique`.
    /// `None` unless the erase is known to have been sent.
    pub(crate) fn technique(&self) -> Option<Technique> {
        let erase = self.erase.as_ref()?;
        // An older report shows an erase only by what followed it.
        let implied = !erase.sending_is_recorded() && self.verification.sectors_read > 0;
        erase.technique.or(implied.then(|| Rule::of(erase.method, &self.disk).technique))
    }

    /// The fate of the witnesses, such as `262 planted, 0 survived`. It counts survivors only
    /// among those that were examined. `None` for a read-back alone.
    pub(crate) fn witness_summary(&self) -> Option<String> {
        let count = self.erase.as_ref()?.witnesses;
        let (planted, survived) = (count.planted, count.survived);
        // A report from before `examined` shows that they were only by a pass or by a survivor.
        let implied = (self.verdict == Verdict::Passed || survived > 0).then_some(planted);
        Some(match count.examined.or(implied) {
            _ if planted == 0 => "none planted".into(),
            None => format!("{planted} planted, not known to have been examined"),
            Some(0) => format!("{planted} planted, none examined"),
            Some(examined) if examined < planted => {
                format!("{planted} planted, only {examined} examined, of which {survived} remained")
            }
            Some(_) => format!("{planted} planted, {survived} survived"),
        })
    }

    pub(super) fn technique_name(&self) -> Option<&'static str> {
        Some(match self.technique()? {
            Technique::Overwrite => "overwrite",
            Technique::FirmwareErase => "erase",
            Technique::BlockErase => "block erase",
            Technique::CryptoErase => "crypto erase",
        })
    }

    pub(super) fn performer_name(&self, erase: &Erase) -> &'static str {
        match erase.performed_by {
            Performer::Host => "the host",
            Performer::Firmware if self.disk.is_virtual() => "a virtual drive",
            Performer::Firmware => "the drive's firmware",
        }
    }
}

impl Category {
    /// As NIST SP 800-88 writes it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Clear => "Clear",
            Self::Purge => "Purge",
        }
    }
}

impl Erase {
    pub(crate) fn leave_sending_unknown(&mut self) {
        self.witnesses.examined = None;
    }

    /// False in a report from before `technique`, which lacks `examined` too, and in that of a run
    /// that was killed about when it sent its erase.
    pub(super) fn sending_is_recorded(&self) -> bool {
        self.witnesses.examined.is_some()
    }
}

impl Verification {
    /// The share of the scope that was judged, in percent. It is rounded down to two decimals, so
    /// that a near miss never shows as 100.
    pub(crate) fn coverage_percent(&self) -> f64 {
        let scope = u128::from(self.sectors_in_scope.max(1));
        (10_000 * u128::from(self.sectors_read) / scope) as f64 / 100.0
    }

    /// How much was read, as a phrase such as `a full read-back`.
    pub(super) fn extent(&self) -> String {
        let covered = match self.coverage_percent() {
            0.0 => units::sectors(self.sectors_read),
            percent => format!("{percent}% of the sectors"),
        };
        let holes = if self.hole_bytes > 0 { " (counting holes, which were not read)" } else { "" };
        let covered = covered + holes;
        let kind = if self.sample.is_some() { "sampled read-back" } else { "read-back" };
        if self.sectors_read == 0 {
            "a read-back that read nothing".into()
        } else if !self.complete {
            format!("an unfinished {kind} that covered {covered}")
        } else if self.sample.is_none() && self.unreadable_sectors == 0 {
            "a full read-back".into()
        } else {
            format!("a {kind} that covered {covered}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;
    use crate::verify::Mode;

    #[test]
    fn the_sentence_leads_with_the_technique_and_owns_up_to_a_sample() {
        let mut report = example::passed();
        assert_eq!(report.what_happened(), "Erase by the drive's firmware, then a full read-back.");
        // As released versions recorded a plain device that the host filled with zeros.
        let erase = report.erase.as_mut().unwrap();
        (erase.method, erase.performed_by) = (Method::SanitizeCrypto, Performer::Host);
        report.disk.emulated = true;
        assert!(report.what_happened().starts_with("Overwrite by the host"));
        report.verdict = Verdict::Failed;
        assert!(report.what_happened().starts_with("Attempted overwrite"));
        let erase = report.erase.as_mut().unwrap();
        (erase.technique, erase.witnesses.examined) = (None, Some(0));
        assert!(report.what_happened().starts_with("No erase on record"));
        report.erase.as_mut().unwrap().witnesses.examined = None;
        report.verification.sectors_read = 0;
        assert!(report.what_happened().starts_with("An erase whose fate is unknown"));

        let sampled = Report { erase: None, ..example::read_back(Mode::Sampled, 64 << 20) };
        assert!(sampled.what_happened().starts_with("No erase, only a sampled read-back that"));
    }

    #[test]
    fn witnesses_that_were_not_examined_are_never_said_to_be_gone() {
        for (verdict, examined, words) in [
            (Verdict::Passed, None, "9 planted, 0 survived"),
            (Verdict::Failed, Some(9), "9 planted, 0 survived"),
            (Verdict::Inconclusive, None, "9 planted, not known to have been examined"),
            (Verdict::Inconclusive, Some(0), "9 planted, none examined"),
            (Verdict::Inconclusive, Some(4), "9 planted, only 4 examined, of which 0 remained"),
        ] {
            let mut report = Report { verdict, ..example::passed() };
            let count = &mut report.erase.as_mut().unwrap().witnesses;
            (count.planted, count.examined) = (9, examined);
            assert_eq!(report.witness_summary().unwrap(), words);
        }
    }
}
