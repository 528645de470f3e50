//! A drive, and what a user asks of it.

use fastrand::Rng;

use crate::sanitize::Method;

/// Traits with which a drive still erases properly.
const QUIRKS: [&str; 6] =
    ["ones", "noise", "late-log", "dulbe", "unallocated=65536", "media-errors=3"];
pub const FAULTS: [&str; 10] = [
    "liar",
    "spares-last-block",
    "spares-metadata",
    "fails",
    "ignores",
    "times-out",
    "block-sid",
    "locked",
    "shadowed",
    "attaches",
];

#[derive(Debug)]
pub struct Scenario {
    /// As `model::Drive` takes them.
    pub words: String,
    pub named: Vec<u32>,
    pub method: Method,
    pub on_fabric: bool,
    pub allow_fabrics: bool,
    /// The user types a wrong serial for this namespace.
    pub unconfirmed: Option<u32>,
}

impl Scenario {
    /// Namespace 1 is named, and the drive is local.
    pub fn plain(words: &str, method: Method) -> Self {
        let words = format!("{words} blocks=64");
        Self {
            words,
            named: vec![1],
            method,
            on_fabric: false,
            allow_fabrics: false,
            unconfirmed: None,
        }
    }

    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
        let places = pick(&["h", "h", "hh", "hh", "hhh", "hd", "hhd", "dhh", "he", "hhe"]);
        let mut words = vec![
            pick(&["fna=0", "fna=4", "fna=4", "fna=5", "fna=6", "fna=2", "fna=15"]),
            // The last has NDI set.
            pick(&["sanicap=0", "sanicap=1", "sanicap=4", "sanicap=7", "sanicap=536870919"]),
            pick(&["oacs=11", "oacs=11", "oacs=10", "oacs=8"]),
            pick(&[
                "",
                "",
                "",
                "metadata=8",
                "metadata=8 inline",
                "metadata=8 protection=1",
                "metadata=16 inline protection=2",
                "metadata=16 protection=9",
            ]),
            pick(&[
                "",
                "",
                "",
                "earlier=10",
                "earlier=12",
                "earlier=539",
                "earlier=10 earlier-failed",
                "earlier=2 earlier-failed",
            ]),
            pick(&QUIRKS),
            pick(&QUIRKS),
        ];
        words.extend((rng.u8(..3) == 0).then(|| FAULTS[rng.usize(..FAULTS.len())]));
        let here = (1..).zip(places.chars()).filter(|(_, place)| *place == 'h');
        let mut named: Vec<u32> = here.map(|(namespace, _)| namespace).collect();
        rng.shuffle(&mut named);
        if rng.bool() {
            named.truncate(rng.usize(1..=named.len()));
        }
        let methods = [
            Method::SanitizeBlock,
            Method::SanitizeCrypto,
            Method::SanitizeOverwrite,
            Method::NvmeFormat,
            Method::NvmeFormatCrypto,
            Method::Overwrite,
            Method::Security,
        ];
        Self {
            words: format!("namespaces={places} blocks={} {}", rng.u32(8..40), words.join(" ")),
            method: methods.get(rng.usize(..11)).copied().unwrap_or(Method::Auto),
            on_fabric: rng.u8(..6) == 0,
            allow_fabrics: rng.bool(),
            unconfirmed: (rng.u8(..30) == 0).then_some(named[0]),
            named,
        }
    }
}
