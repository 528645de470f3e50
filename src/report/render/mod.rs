//! The certificate for people: one model, drawn as PDF or HTML.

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
#[cfg(feature = "render")]
mod map;
#[cfg(feature = "render")]
mod part;
#[cfg(feature = "render")]
mod pdf;
mod rendering;
#[cfg(feature = "render")]
mod sheet;

#[cfg(any(test, fuzzing))]
pub use html::html;
pub use rendering::Rendering;
#[cfg(feature = "render")]
pub use sheet::Sheet;
