//! Puts each part on one page, set smaller if need be. Text that would not be legible on one page
//! runs on to more pages instead.

use std::collections::BTreeSet;
use std::io;

use krilla::Document;
use krilla::color::rgb;
use krilla::embed::{AssociationKind, EmbeddedFile, MimeType};
use krilla::geom::{PathBuilder, Point, Rect, Transform};
use krilla::metadata::Metadata;
use krilla::page::PageSettings;
use krilla::paint::Fill;
use krilla::surface::Surface;

use super::fonts::Fonts;
use super::layout::Layout;
use super::strip::{Mark, Strip, Strips, gap, height, paginate, stack};
use crate::base::text::printable_on_paper;
use crate::report::render::Sheet;
use crate::report::render::colour::Colour;
use crate::report::render::part::Part;

/// A4, in points.
const PAGE: (f32, f32) = (595.28, 841.89);
const MARGIN: f32 = 42.0;
/// The last one sets the body in 6 points.
const SCALES: [f32; 7] = [1.0, 0.94, 0.88, 0.82, 0.77, 0.72, 0.67];
const FOOTER_GAP: f32 = 14.0;

/// The file, and the characters that no font had.
pub fn pdf(sheet: &Sheet) -> io::Result<(Vec<u8>, BTreeSet<char>)> {
    let with = |fonts: Fonts| Ok((document(sheet, &fonts)?, fonts.missing()));
    // One of the system's fonts may turn out to be damaged when it is embedded.
    with(Fonts::load()?).or_else(|_: io::Error| with(Fonts::without_system()?))
}

fn document(sheet: &Sheet, fonts: &Fonts) -> io::Result<Vec<u8>> {
    let mut document = Document::new();
    let title = sheet.parts.first().map_or("", |part| &part.footer);
    let metadata = Metadata::new().title(printable_on_paper(title)).creator("nullproof".into());
    document.set_metadata(metadata.language("en".into()));
    let parts: Vec<_> = sheet.parts.iter().map(|part| (part, pages(part, fonts))).collect();
    let total = parts.iter().map(|(_, (_, pages))| pages.len()).sum();
    let mut numbers = 1..;
    for (part, (scale, pages)) in parts {
        for (strips, number) in pages.iter().zip(&mut numbers) {
            let size = PageSettings::from_wh(PAGE.0, PAGE.1).ok_or(io::ErrorKind::InvalidInput)?;
            let mut page = document.start_page_with(size);
            let mut surface = page.surface();
            surface.push_transform(&Transform::from_row(scale, 0.0, 0.0, scale, MARGIN, MARGIN));
            draw(&mut surface, strips, 0.0);
            let footer = layout(part, fonts, scale).footer(number, total);
            draw(&mut surface, &footer, room(scale) + FOOTER_GAP);
            surface.pop();
        }
    }
    for (name, contents) in &sheet.attachments {
        document.embed_file(attachment(name, contents)).ok_or(io::ErrorKind::AlreadyExists)?;
    }
    document.finish().map_err(|error| io::Error::other(format!("{error:?}")))
}

fn layout<'a>(part: &'a Part, fonts: &'a Fonts, scale: f32) -> Layout<'a> {
    Layout { fonts, part, width: (PAGE.0 - 2.0 * MARGIN) / scale }
}

fn room(scale: f32) -> f32 {
    (PAGE.1 - 2.0 * MARGIN) / scale
}

/// The scale of a part, and its pages.
fn pages(part: &Part, fonts: &Fonts) -> (f32, Vec<Strips>) {
    for scale in SCALES {
        let layout = layout(part, fonts, scale);
        let (body, signatures) = (layout.body(), layout.signatures());
        let spare = room(scale) - height(&body) - height(&signatures);
        if spare >= 0.0 {
            return (scale, vec![stack([body, gap(spare), signatures])]);
        }
    }
    let layout = layout(part, fonts, 1.0);
    (1.0, paginate(stack([layout.body(), layout.signatures()]), room(1.0)))
}

fn attachment(name: &str, contents: &[u8]) -> EmbeddedFile {
    let (media_type, description) = match name.rsplit('.').next() {
        Some("sig") => ("text/plain", "The SSH signature of the report"),
        Some("tsr") => ("application/timestamp-reply", "The RFC 3161 timestamp of the report"),
        _ => ("application/json", "The report"),
    };
    EmbeddedFile {
        path: name.into(),
        mime_type: MimeType::new(media_type),
        description: Some(description.into()),
        association_kind: AssociationKind::Source,
        data: contents.to_vec().into(),
        modification_date: None,
        compress: Some(true),
        location: None,
    }
}

fn draw(surface: &mut Surface, strips: &[Strip], mut top: f32) {
    for strip in strips {
        strip.marks.iter().for_each(|mark| draw_mark(surface, mark, top));
        top += strip.height;
    }
}

fn draw_mark(surface: &mut Surface, mark: &Mark, top: f32) {
    match mark {
        Mark::Text { x, baseline, size, colour, line } => {
            surface.set_fill(Some(fill(*colour)));
            let mut x = *x;
            for span in line.0.iter().filter(|span| !span.glyphs.is_empty()) {
                let (start, font) = (Point::from_xy(x, top + baseline), span.face.font.clone());
                surface.draw_glyphs(start, &span.glyphs, font, &span.text, *size, false);
                x += size * span.width();
            }
        }
        Mark::Box { x, y, colour } => {
            let mut path = PathBuilder::new();
            if let Some(rectangle) = Rect::from_ltrb(x.start, top + y.start, x.end, top + y.end) {
                path.push_rect(rectangle);
            }
            if let Some(path) = path.finish() {
                surface.set_fill(Some(fill(*colour)));
                surface.draw_path(&path);
            }
        }
    }
}

fn fill(colour: Colour) -> Fill {
    let [_, red, green, blue] = colour.0.to_be_bytes();
    Fill { paint: rgb::Color::new(red, green, blue).into(), ..Fill::default() }
}
