use std::path::PathBuf;

use crate::base::units::MIB;
use crate::base::{Error, Result, durable};
use crate::cli::exit::Exit;
use crate::cli::output_file::{check_replaceable, unwritable};
use crate::cli::terminal::output;
use crate::report::{Grant, Signers, checker};

/// Far more than a page with the longest signers file.
const MAX_PAGE_BYTES: u64 = 16 * MIB;

/// Write a web page that checks certificates, accounts and reports offline, with no other program
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  nullproof checker --output checker.html --signers /var/lib/nullproof/allowed_signers")]
pub struct Args {
    /// Where to write the page; the name ends in .html
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// The keys that the page trusts, as an allowed_signers file of ssh-keygen [default: none]
    #[arg(long, value_name = "FILE")]
    signers: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let name = self.output.display();
        let ending = self.output.extension().unwrap_or_default().to_ascii_lowercase();
        if ending != "html" && ending != "htm" {
            let cause = format!("a browser would not open {name} as a page");
            return Err(Error::usage(cause, "end the name in .html"));
        }
        let signers = self.signers.as_deref().map(Signers::read).transpose()?;
        let grants = signers.as_ref().map(grants).transpose()?.unwrap_or_default();
        let is_page = || {
            let bytes = durable::read_limited(&self.output, MAX_PAGE_BYTES);
            Ok(bytes.is_ok_and(|it| checker::is_page(&it)))
        };
        let written = check_replaceable(&self.output, "checker", is_page)
            .and_then(|()| checker::page(&grants))
            .and_then(|page| durable::replace(&self.output, page.as_bytes(), durable::SHARED));
        written.map_err(|error| unwritable(&self.output, &error))?;
        output::note(match grants.len() {
            0 => format!("Wrote {name}. It trusts nobody, so it confirms nothing; see --signers."),
            1 => format!("Wrote {name}. It trusts 1 key."),
            count => format!("Wrote {name}. It trusts {count} keys."),
        });
        Ok(Exit::Passed)
    }
}

fn grants(signers: &Signers) -> Result<Vec<Grant<'_>>> {
    let warn =
        |why: &String| output::warning(format!("in the signers file, {why}; it is left out"));
    let grants: Vec<_> = signers.grants().filter_map(|it| it.inspect_err(warn).ok()).collect();
    if grants.is_empty() {
        let remedy = "name an allowed_signers file, with lines such as `NAME ssh-ed25519 AAAA...`";
        return Err(Error::usage("the signers file trusts no key", remedy));
    }
    Ok(grants)
}
