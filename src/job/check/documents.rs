//! Finds out what a file holds, and checks statements, accounts and selftests.

use std::collections::HashMap;
use std::path::Path;

use super::report::{Checked, Standing, Trust};
use crate::base::text::folded;
use crate::report::account::{Drive, SignedAccount, State};
use crate::report::render::{Evidence, Rendering};
use crate::report::selftest::SignedSelftest;
use crate::report::{Effort, SignedFile, SignedStatement, Source, Verdict};

impl Checked {
    /// Checks each document in the file at `path`. Only a batch certificate has more than one.
    pub fn all_in(path: &Path, trust: &Trust, effort: Effort) -> Vec<Self> {
        let mut source = Source::read(path);
        if let Some(account) = source.account.take() {
            return vec![Self::of_account(&account, &source, path, trust)];
        }
        let (statements, is_pdf) = (std::mem::take(&mut source.statements), source.pdf.is_some());
        let selftest =
            source.selftest.as_ref().map(|it| Self::of_selftest(it, &source, path, trust));
        let mut all = Vec::from_iter(selftest);
        all.extend(Self::reports_in(source, path, trust, effort));
        for SignedStatement { statement, file } in &statements {
            let mut checked = Self::of_file(file, path, trust);
            let subject = format!(
                "It is a statement on the drive {}, made at {:.0}.",
                statement.serial, statement.recorded
            );
            checked.says = vec![subject, statement.sentence()];
            if is_pdf {
                checked.add_page(false, false);
            }
            all.push(checked);
        }
        all
    }

    fn of_file(file: &SignedFile, path: &Path, trust: &Trust) -> Self {
        let mut checked = Self::new(path);
        checked.add_signature(file);
        checked.check_signer(file, trust.signers.as_ref(), trust.time);
        if trust.timestamp_authorities.is_some() {
            checked.add("timestamp", Standing::Skipped, "only reports have one".into());
        }
        checked
    }

    fn of_selftest(signed: &SignedSelftest, source: &Source, path: &Path, trust: &Trust) -> Self {
        let (record, tool) = (&signed.selftest, &signed.selftest.tool);
        let mut checked = Self::of_file(&signed.file, path, trust);
        checked.verdict = Some(record.verdict());
        let build = tool.build.as_deref().unwrap_or("unknown");
        checked.says = vec![
            format!(
                "It is a selftest of {} {} ({build}), run on {} at {}. It is about no disk.",
                tool.name, tool.version, record.host, record.finished
            ),
            record.headline() + ".",
        ];
        checked.add_consistency(&record.contradictions());
        if let Some(pdf) = &source.pdf {
            let logo = source.logo.as_deref();
            checked.add_page(Rendering::is_pdf_of_selftest(signed, logo, pdf), logo.is_some());
        }
        checked
    }

    fn of_account(signed: &SignedAccount, source: &Source, path: &Path, trust: &Trust) -> Self {
        let account = &signed.account;
        let mut checked = Self::of_file(&signed.file, path, trust);
        checked.verdict = Some(account.verdict());
        checked.says =
            vec![format!("It is an account, made at {}.", account.made), account.summary()];
        checked.says.extend(account.problems.iter().cloned());
        checked.says.push(account.headline() + ".");
        checked.add_consistency(&account.contradictions());
        let Some(pdf) = &source.pdf else {
            let detail = "only its PDF carries the reports and statements that it rests on";
            checked.add("evidence", Standing::Skipped, detail.into());
            return checked;
        };
        match evidence(signed, source, trust) {
            Ok((files, detail)) => {
                checked.add("evidence", Standing::Ok, detail);
                let logo = source.logo.as_deref();
                checked.add_page(
                    Rendering::is_pdf_of_account(signed, &files, logo, pdf),
                    logo.is_some(),
                );
            }
            Err(fault) => checked.add("evidence", Standing::Bad, fault),
        }
        checked
    }
}

/// The attached files and a word on them, if they are those that the account cites and bear it out.
fn evidence(
    SignedAccount { account, .. }: &SignedAccount,
    source: &Source,
    trust: &Trust,
) -> Result<(HashMap<String, Evidence>, String), String> {
    // For each file: its signature, its token, and what it could make of which serial.
    let mut attached = HashMap::new();
    for signed in &source.reports {
        let signed = signed.as_ref().map_err(|error| error.cause().to_owned())?;
        let report = &signed.report;
        let is_pass = report.verdict == Verdict::Passed && report.contradictions().is_empty();
        let erase = report.erase.as_ref().filter(|_| is_pass);
        let shows = erase.map(|erase| (folded(&report.disk.serial), State::Erased, erase.category));
        attached.insert(signed.digest(), (&**signed, signed.token.as_deref(), shows));
    }
    for SignedStatement { statement, file } in &source.statements {
        let shows = Some((folded(&statement.serial), State::Destroyed, None));
        attached.insert(file.digest(), (file, None, shows));
    }

    let (mut files, mut strangers) = (HashMap::new(), 0);
    let time = trust.time.unwrap_or_else(jiff::Timestamp::now);
    for citation in account.citations() {
        let found =
            attached.get(&citation.blake3).filter(|it| it.0.fingerprint() == citation.signer);
        let (file, token, _) =
            found.ok_or(format!("the record {} is not attached", citation.id))?;
        let is_known = trust.signers.as_ref().is_some_and(|it| it.vouch_for(file, time).is_ok());
        strangers += usize::from(citation.trusted && !is_known);
        files.insert(citation.blake3.clone(), Evidence::held(file, *token));
    }
    let is_borne_out = |drive: &&Drive| {
        let shown = drive.decided_by.as_ref().and_then(|digest| attached.get(digest)?.2.as_ref());
        drive.state.is_open()
            || shown == Some(&(folded(&drive.serial), drive.state, drive.category))
    };
    if let Some(drive) = account.drives.iter().find(|drive| !is_borne_out(drive)) {
        return Err(format!("nothing attached shows that {} is {}", drive.serial, drive.state));
    }
    let mut detail = format!("the files that it cites ({}) are attached and intact", files.len());
    if strangers > 0 {
        detail += &format!("; for the keys of {strangers}, you have only the word of its signer");
    }
    Ok((files, detail))
}
