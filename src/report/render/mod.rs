//! The certificate for people: one model, drawn as PDF or HTML.

#[cfg(feature = "render")]
mod account;
pub(super) mod attachments;
#[cfg(feature = "render")]
mod banner;
#[cfg(feature = "render")]
mod colour;
#[cfg(feature = "render")]
mod cover;
#[cfg(feature = "render")]
mod drawing;
#[cfg(feature = "render")]
mod facts;
#[cfg(feature = "render")]
mod html;
mod logo;
#[cfg(feature = "render")]
mod map;
#[cfg(feature = "render")]
mod part;
#[cfg(feature = "render")]
mod pdf;
mod rendering;
#[cfg(feature = "render")]
mod selftest;
#[cfg(feature = "render")]
mod sheet;
mod stationery;

pub use attachments::{Contents, Evidence};
#[cfg(any(test, fuzzing))]
pub use html::html;
pub use logo::Logo;
pub use rendering::Rendering;
#[cfg(feature = "render")]
pub use sheet::Sheet;
pub use stationery::{Paper, Stationery};
