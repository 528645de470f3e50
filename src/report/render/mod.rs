//! The certificate for people: one model, drawn as PDF or HTML.

mod html;
mod map;
mod pdf;
mod sheet;

pub use html::html;
pub use pdf::pdf;
pub use sheet::Sheet;

/// Red, green and blue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Colour(u32);

impl Colour {
    const INK: Self = Self(0x1b2430);
    const MUTED: Self = Self(0x5b6675);
    const RULE: Self = Self(0xd3d8df);
    const PAPER: Self = Self(0xffffff);
    const GREEN: Self = Self(0x17694a);
    const BLUE: Self = Self(0x2b5288);
    const AMBER: Self = Self(0xa85f00);
    const RED: Self = Self(0xb3201f);
}

impl std::fmt::Display for Colour {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "#{:06x}", self.0)
    }
}
