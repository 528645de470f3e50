//! The certificate as a PDF: one page, set smaller if need be. Text that would not be legible on
//! one page runs on to numbered pages instead.

mod fonts;
mod layout;

use std::io;

use krilla::Document;
use krilla::color::rgb;
use krilla::geom::{PathBuilder, Point, Rect, Transform};
use krilla::metadata::Metadata;
use krilla::page::PageSettings;
use krilla::paint::Fill;
use krilla::surface::Surface;

use super::{Colour, Sheet};
use crate::base::text::printable;
use fonts::Fonts;
use layout::{Layout, Mark, Strip, gap, height, stack};

/// A4, in points.
const PAGE: (f32, f32) = (595.28, 841.89);
const MARGIN: f32 = 42.0;
/// The last one sets the body in 6 points.
const SCALES: [f32; 7] = [1.0, 0.94, 0.88, 0.82, 0.77, 0.72, 0.67];
const FOOTER_GAP: f32 = 14.0;

pub fn pdf(sheet: &Sheet) -> io::Result<Vec<u8>> {
    let fonts = Fonts::load()?;
    let layout =
        |scale: f32| Layout { fonts: &fonts, sheet, width: (PAGE.0 - 2.0 * MARGIN) / scale };
    let room = |scale: f32| (PAGE.1 - 2.0 * MARGIN) / scale;
    let spare =
        |scale| room(scale) - height(&layout(scale).body()) - height(&layout(scale).signatures());
    let fitting = SCALES.into_iter().find(|&scale| spare(scale) >= 0.0);
    let scale = fitting.unwrap_or(1.0);
    let (layout, room) = (layout(scale), room(scale));
    let pages = match fitting {
        Some(_) => vec![stack([layout.body(), gap(spare(scale)), layout.signatures()])],
        None => paginate(stack([layout.body(), layout.signatures()]), room),
    };

    let mut document = Document::new();
    let metadata = Metadata::new().title(printable(&sheet.footer)).creator("nullproof".into());
    document.set_metadata(metadata.language("en".into()));
    for (strips, number) in pages.iter().zip(1..) {
        let size = PageSettings::from_wh(PAGE.0, PAGE.1).ok_or(io::ErrorKind::InvalidInput)?;
        let mut page = document.start_page_with(size);
        let mut surface = page.surface();
        surface.push_transform(&Transform::from_row(scale, 0.0, 0.0, scale, MARGIN, MARGIN));
        draw(&mut surface, strips, 0.0);
        draw(&mut surface, &layout.footer(number, pages.len()), room + FOOTER_GAP);
        surface.pop();
    }
    document.finish().map_err(|error| io::Error::other(format!("{error:?}")))
}

fn paginate(strips: Vec<Strip>, room: f32) -> Vec<Vec<Strip>> {
    let (mut pages, mut page, mut used) = (Vec::new(), Vec::new(), 0.0);
    for strip in strips {
        if used + strip.height > room {
            pages.push(std::mem::take(&mut page));
            used = 0.0;
        }
        used += strip.height;
        page.push(strip);
    }
    pages.push(page);
    pages
}

fn draw(surface: &mut Surface, strips: &[Strip], mut top: f32) {
    for strip in strips {
        strip.marks.iter().for_each(|mark| draw_mark(surface, mark, top));
        top += strip.height;
    }
}

fn draw_mark(surface: &mut Surface, mark: &Mark, top: f32) {
    match mark {
        Mark::Text { text, .. } if text.is_empty() => {}
        Mark::Text { x, baseline, style, text } => {
            surface.set_fill(Some(fill(style.colour)));
            let (start, face) = (Point::from_xy(*x, top + baseline), style.face);
            surface.draw_glyphs(
                start,
                &face.glyphs(text),
                face.font.clone(),
                text,
                style.size,
                false,
            );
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
