//! The certificate for people: one model, drawn as PDF or HTML.

pub(super) mod attachments;
mod banner;
mod colour;
mod cover;
mod facts;
mod html;
mod map;
mod part;
mod pdf;
mod rendering;
mod sheet;

#[cfg(any(test, fuzzing))]
pub use html::html;
pub use rendering::Rendering;
pub use sheet::Sheet;
