//! What the issuer chooses about a page, apart from what it says.

use super::Logo;

#[derive(Clone, Default)]
pub struct Stationery {
    pub logo: Option<Logo>,
    pub paper: Paper,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Paper {
    #[default]
    A4,
    Letter,
}

#[cfg(feature = "render")]
impl Paper {
    /// Its width and height.
    pub(super) fn points(self) -> (f32, f32) {
        match self {
            Self::A4 => (595.28, 841.89),
            Self::Letter => (612.0, 792.0),
        }
    }
}
