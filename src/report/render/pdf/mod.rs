//! The certificate as a PDF.

mod document;
mod fonts;
mod layout;
mod strip;
mod text;

pub use document::pdf;
