//! Puts each part on one page, set smaller if need be. Text that would not be legible on one page
//! runs on to more pages instead.

use std::collections::BTreeSet;
use std::io;

use krilla::Document;
use krilla::color::rgb;
use krilla::embed::{AssociationKind, EmbeddedFile, MimeType};
use krilla::geom::{PathBuilder, Point, Rect, Size, Transform};
use krilla::metadata::Metadata;
use krilla::page::PageSettings;
use krilla::paint::Fill;
use krilla::surface::Surface;

use super::fonts::Fonts;
use super::layout::Layout;
use super::strip::{Mark, Strip, Strips, gap, height, paginate, stack};
use crate::base::text::printable_on_paper;
use crate::report::render::colour::Colour;
use crate::report::render::part::Part;
use crate::report::render::{Sheet, Stationery};

const MARGIN: f32 = 42.0;
/// The last one sets the body in 6 points.
const SCALES: [f32; 7] = [1.0, 0.94, 0.88, 0.82, 0.77, 0.72, 0.67];
const FOOTER_GAP: f32 = 14.0;

/// The file, and the characters that no font had.
pub fn pdf(sheet: &Sheet, stationery: &Stationery) -> io::Result<(Vec<u8>, BTreeSet<char>)> {
    let with = |fonts: Fonts| {
        Ok((Printer { fonts: &fonts, stationery }.document(sheet)?, fonts.missing()))
    };
    // One of the system's fonts may turn out to be damaged when it is embedded.
    with(Fonts::load()?).or_else(|_: io::Error| with(Fonts::without_system()?))
}

#[derive(Clone, Copy)]
struct Printer<'a> {
    fonts: &'a Fonts,
    stationery: &'a Stationery,
}

impl<'a> Printer<'a> {
    fn document(self, sheet: &'a Sheet) -> io::Result<Vec<u8>> {
        let mut document = Document::new();
        let title = sheet.parts.first().map_or("", |part| &part.footer);
        let metadata = Metadata::new().title(printable_on_paper(title)).creator("nullproof".into());
        document.set_metadata(metadata.language("en".into()));
        let parts: Vec<_> = sheet.parts.iter().map(|part| (part, self.one_page(part))).collect();
        // A long part is set twice, which spares holding all its pages.
        let count = |(part, page): &(&'a Part, Option<_>)| match page {
            Some(_) => 1,
            None => self.many_pages(part).count(),
        };
        let (total, mut numbers) = (parts.iter().map(count).sum(), 1..);
        let (width, height) = self.stationery.paper.points();
        for (part, page) in parts {
            let rest = page.is_none().then(|| self.many_pages(part).map(|strips| (1.0, strips)));
            for ((scale, strips), number) in
                page.into_iter().chain(rest.into_iter().flatten()).zip(&mut numbers)
            {
                let size =
                    PageSettings::from_wh(width, height).ok_or(io::ErrorKind::InvalidInput)?;
                let mut page = document.start_page_with(size);
                let mut surface = page.surface();
                surface
                    .push_transform(&Transform::from_row(scale, 0.0, 0.0, scale, MARGIN, MARGIN));
                draw(&mut surface, &strips, 0.0);
                let footer = self.layout(part, scale).footer(number, total);
                draw(&mut surface, &footer, self.room(scale) + FOOTER_GAP);
                surface.pop();
            }
        }
        // The logo's own file lets `check` draw the pages again.
        let logo = self.stationery.logo.iter();
        let logo =
            logo.map(|logo| Ok(attachment(&format!("logo.{}", logo.kind()), logo.bytes.to_vec())));
        let files =
            sheet.attachments.iter().map(|(name, it)| it.load().map(|it| attachment(name, it)));
        for file in files.chain(logo) {
            let mut file: EmbeddedFile = file?;
            file.compress = Some(sheet.compresses_signatures || !file.path.ends_with(".sig"));
            document.embed_file(file).ok_or(io::ErrorKind::AlreadyExists)?;
        }
        document.finish().map_err(|error| io::Error::other(format!("{error:?}")))
    }

    fn layout(self, part: &'a Part, scale: f32) -> Layout<'a> {
        let width = (self.stationery.paper.points().0 - 2.0 * MARGIN) / scale;
        Layout { fonts: self.fonts, part, logo: self.stationery.logo.as_ref(), width }
    }

    fn room(self, scale: f32) -> f32 {
        (self.stationery.paper.points().1 - 2.0 * MARGIN) / scale
    }

    /// The largest scale at which the part fits on one page, and that page.
    fn one_page(self, part: &'a Part) -> Option<(f32, Strips)> {
        SCALES.into_iter().find_map(|scale| {
            let (layout, room) = (self.layout(part, scale), self.room(scale));
            let mut pages = paginate(layout.body(), room);
            let body = pages.next().filter(|_| pages.next().is_none())?;
            let signatures = layout.signatures();
            let spare = room - height(&body) - height(&signatures);
            (spare >= 0.0).then(|| (scale, stack([body, gap(spare), signatures])))
        })
    }

    fn many_pages(self, part: &'a Part) -> impl Iterator<Item = Strips> + use<'a> {
        let layout = self.layout(part, 1.0);
        paginate(layout.body().chain(layout.signatures()), self.room(1.0))
    }
}

fn attachment(name: &str, contents: Vec<u8>) -> EmbeddedFile {
    let subject = name.split(['-', '.']).next().unwrap_or_default();
    let (media_type, description) = match name.rsplit('.').next() {
        Some("sig") => ("text/plain", format!("The SSH signature of the {subject}")),
        Some("tsr") => {
            ("application/timestamp-reply", "The RFC 3161 timestamp of the report".into())
        }
        Some("note") => ("application/json", "An unsigned note of a run without a report".into()),
        Some("png") => ("image/png", "The logo".into()),
        Some("jpeg") => ("image/jpeg", "The logo".into()),
        _ => ("application/json", format!("The {subject}")),
    };
    EmbeddedFile {
        path: name.into(),
        mime_type: MimeType::new(media_type),
        description: Some(description),
        association_kind: AssociationKind::Source,
        data: contents.into(),
        modification_date: None,
        compress: None,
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
        Mark::Picture { x, height, image } => {
            if let Some(size) = Size::from_wh(x.end - x.start, *height) {
                surface.push_transform(&Transform::from_translate(x.start, top));
                surface.draw_image(image.clone(), size);
                surface.pop();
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
