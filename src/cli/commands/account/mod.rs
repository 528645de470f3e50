mod files;

use std::path::PathBuf;

use console::Term;

use self::files::Output;
use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::{Global, manifest, signer, stationery, upload};
use crate::cli::terminal::{layout, output, summary};
use crate::job::ReportStore;
use crate::job::account::{Gathered, draw_up};
use crate::report::account::{Account, Drive, State};
use crate::report::{Dialect, Key, Signers};

/// Say what became of each drive of a job, and sign that
#[derive(clap::Args)]
#[command(mut_arg("customer", |it| it.help("Only this customer's drives")))]
#[command(mut_arg("case_number", |it| it.help("Only the drives of this case")))]
#[command(mut_arg("manifest", |it| it.help("The spreadsheet that lists the job's drives")))]
#[command(mut_arg("require_serials", |it| it.help("Refuse a manifest that has a row without a serial")))]
#[command(mut_arg("upload_url", |it| it.requires("output")))]
#[command(after_help = "\
Each drive is erased, destroyed, failed, unfinished, refused or not-seen.

Exit codes:
  0  every drive is erased or destroyed
  1  a drive has failed
  4  another drive is still open, or some evidence could not be read

Examples:
  nullproof account --manifest drives.xlsx --customer 'Example Ltd'
  nullproof account --manifest drives.xlsx --output account.pdf --output account.csv
  nullproof account bench1/state bench2/reports --signers allowed_signers")]
pub struct Args {
    /// Reports, statements, PDFs, folders of them, or benches' state folders [default: this state folder]
    #[arg(value_name = "REPORT|FOLDER")]
    places: Vec<PathBuf>,
    #[command(flatten)]
    manifest: manifest::Args,
    /// The keys to trust, as an allowed_signers file [default: the state folder's, and --key]
    #[arg(long, value_name = "FILE")]
    signers: Option<PathBuf>,
    /// Print the account as one line of JSON, without a signature
    #[arg(long)]
    json: bool,
    /// Write the account; the name ends in .json, .pdf or .csv. May be repeated
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,
    /// Write the CSV in the form that Excel opens correctly
    #[arg(long, requires = "output")]
    excel: bool,
    #[command(flatten)]
    upload: upload::Args,
    #[command(flatten)]
    stationery: stationery::Args,
    #[command(flatten)]
    signer: signer::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let outputs: Vec<_> = self.output.iter().map(|it| Output::at(it)).collect::<Result<_>>()?;
        let (stationery, manifest) = (self.stationery.read()?, self.manifest.read()?);
        let has_key = !self.signer.secrets().is_empty();
        let store = ReportStore { uploads: self.upload.server()?, ..self.signer.reports(global)? };
        let signers = match &self.signers {
            Some(path) => Signers::read(path)?,
            None => own_signers(&store, has_key)?,
        };
        let own = [store.state.path().to_owned()];
        let places = match &self.places[..] {
            [] if Gathered::is_state_folder(&own[0]) => &own[..],
            named => named,
        };
        let has_pdf = outputs.iter().any(Output::is_pdf);
        let mut found = Gathered::read(places, &self.output, &signers, has_pdf)?;
        // They have been shown, and the signed account keeps them too.
        let shown = manifest.iter().flat_map(|it| it.warnings.clone()).collect::<Vec<_>>();
        found.warnings.extend(shown.clone());
        let rows = self.manifest.name().zip(manifest.as_ref().map(|it| &it.rows[..]));
        let account = draw_up(&mut found, rows, store.certificate.clone())?;

        if self.json {
            output::json(&account);
        } else {
            print(&account);
        }
        let all = account.problems.iter().chain(&account.warnings);
        all.filter(|it| !shown.contains(it)).for_each(output::warning);
        let listed = account.drives.iter().filter(|drive| drive.listed == Some(true)).count();
        // Only for the operator: a customer's page does not speak of other customers.
        if let left_out @ 1.. = manifest.map_or(0, |it| it.rows.len().saturating_sub(listed)) {
            output::note(format!(
                "Rows of the manifest that name another job are left out: {left_out}."
            ));
        }
        let exit = account.verdict().into();
        if !outputs.is_empty() {
            let signed = account.sign(store.signing.key(&store.state)?).map_err(|error| {
                Error::refused(format!("cannot sign the account: {error}"), "name another --key")
            })?;
            let dialect = if self.excel { Dialect::Excel } else { Dialect::Plain };
            for file in outputs {
                file.write(&signed, &found.evidence, &stationery, dialect)?;
            }
            // Another job's account may have the same name.
            store.upload(&self.output, &format!("{}-", signed.account.id));
        }
        Ok(exit)
    }
}

/// The state folder's keys, and that of `--key`. It makes none.
fn own_signers(store: &ReportStore, has_key: bool) -> Result<Signers> {
    let path = Key::signers_of_state(store.state.path());
    let mut signers = if path.exists() { Signers::read(&path)? } else { Signers::default() };
    if has_key {
        signers.add(&store.signer()?);
    }
    Ok(signers)
}

fn print(account: &Account) {
    let row = |drive: &&Drive| {
        let name = Some(drive.serial.clone()).filter(|it| !it.is_empty());
        let unlisted = (drive.listed == Some(false)).then_some("Not in the manifest.");
        let why = (drive.state != State::Erased).then_some(&*drive.why);
        let remarks = unlisted.into_iter().chain(why).chain(drive.remarks.iter().map(|it| &**it));
        vec![
            name.or(drive.location.clone()).unwrap_or_default(),
            drive.asset_tag.clone().unwrap_or("-".into()),
            drive.state.to_string(),
            drive.category_name().unwrap_or("-").into(),
            remarks.collect::<Vec<_>>().join(" "),
        ]
    };
    let rows: Vec<_> = account.most_pressing_first().iter().map(row).collect();
    if !rows.is_empty() {
        let heading = ["SERIAL", "ASSET", "STATE", "CATEGORY", "REMARKS"];
        layout::fitted(&heading, &rows, layout::columns(&Term::stdout()))
            .iter()
            .for_each(output::line);
        output::line("");
    }
    let style = summary::colour(account.verdict());
    output::headline(&style.bold(), &account.headline(), &format!(": {}", account.summary()));
}
