//! The certificate's colours.

/// Red, green and blue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Colour(pub u32);

impl Colour {
    pub const INK: Self = Self(0x1b2430);
    pub const MUTED: Self = Self(0x5b6675);
    pub const RULE: Self = Self(0xd3d8df);
    pub const PAPER: Self = Self(0xffffff);
    pub const GREEN: Self = Self(0x17694a);
    pub const BLUE: Self = Self(0x2b5288);
    pub const AMBER: Self = Self(0xa85f00);
    pub const RED: Self = Self(0xb3201f);
}

impl std::fmt::Display for Colour {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "#{:06x}", self.0)
    }
}
