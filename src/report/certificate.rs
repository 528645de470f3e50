use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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
    /// Where the work was done
    #[arg(long, value_name = "PLACE")]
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
}
