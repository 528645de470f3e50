//! Sets the sheet as a stack of strips. A page may end after any strip.

use std::ops::Range;

use super::fonts::{Face, Fonts};
use crate::report::render::map::Map;
use crate::report::render::sheet::{Signatory, heading};
use crate::report::render::{Colour, Sheet};

/// All lengths are in points, before the page is scaled.
const BODY: f32 = 9.0;
const SMALL: f32 = 7.6;
const LEADING: f32 = 1.42;
const LABELS: f32 = 70.0;
const GUTTER: f32 = 22.0;
const MAP_HEIGHT: f32 = 30.0;

#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub face: &'a Face,
    pub size: f32,
    pub colour: Colour,
}

/// Its `y` counts from the top of its strip.
pub enum Mark<'a> {
    Text { x: f32, baseline: f32, style: Style<'a>, text: String },
    Box { x: Range<f32>, y: Range<f32>, colour: Colour },
}

#[derive(Default)]
pub struct Strip<'a> {
    pub height: f32,
    pub marks: Vec<Mark<'a>>,
}

type Strips<'a> = Vec<Strip<'a>>;

pub struct Layout<'a> {
    pub fonts: &'a Fonts,
    pub sheet: &'a Sheet,
    pub width: f32,
}

impl<'a> Layout<'a> {
    /// Everything above the lines to sign.
    pub fn body(&self) -> Strips<'a> {
        let (sheet, full, [left, right]) = (self.sheet, 0.0..self.width, self.columns());
        let (plain, mono) =
            (self.plain(), Style { face: &self.fonts.mono, size: 8.2, ..self.plain() });
        let facts = |facts, x| self.facts(facts, plain, x);
        let (first, second) = sheet.record.split_at(sheet.record.len().div_ceil(2));
        let mut record = beside(facts(first, &left), facts(second, &right));
        if let Some(notes) = &sheet.notes {
            let lines = notes.lines().flat_map(|line| paragraph(line, plain, LABELS..self.width));
            record
                .extend(beside(paragraph("Notes", self.muted(BODY), 0.0..LABELS), lines.collect()));
        }
        let coverage = stack([
            paragraph(&sheet.coverage, plain, full.clone()),
            self.map(&sheet.map),
            facts(&sheet.findings, &full),
        ]);
        let evidence = stack([
            self.facts(&sheet.evidence, mono, &full),
            gap(3.0),
            paragraph(Sheet::ADVICE, self.muted(SMALL), full.clone()),
        ]);
        stack([
            self.header(),
            self.banner(),
            self.section(heading::REASONS, self.list(&sheet.reasons), &full),
            beside(
                self.section(heading::DRIVE, facts(&sheet.drive, &left), &left),
                self.section(heading::METHOD, facts(&sheet.method, &right), &right),
            ),
            self.section(heading::COVERAGE, coverage, &full),
            self.section(heading::LIMITS, self.list(&sheet.limits), &full),
            self.section(heading::RECORD, record, &full),
            self.section(heading::EVIDENCE, evidence, &full),
        ])
    }

    pub fn signatures(&self) -> Strips<'a> {
        let ([operator, verifier], [left, right]) = (&self.sheet.signatories, self.columns());
        let details = |Signatory { role, details }: &Signatory, x: &Range<f32>| {
            self.section(role, paragraph(details, self.plain(), x.clone()), x)
        };
        let line = |x: &Range<f32>| {
            let caption = |x, text: &str| Mark::Text {
                x,
                baseline: 38.0,
                style: self.muted(SMALL),
                text: text.into(),
            };
            let rule = Mark::Box { x: x.clone(), y: 28.0..28.6, colour: Colour::INK };
            [rule, caption(x.start, "Signature"), caption(x.end - 70.0, "Date")]
        };
        let marks = line(&left).into_iter().chain(line(&right)).collect();
        stack([
            beside(details(operator, &left), details(verifier, &right)),
            vec![Strip { height: 42.0, marks }],
        ])
    }

    /// Every page names the verdict, so that none can pass for part of another certificate.
    pub fn footer(&self, page: usize, pages: usize) -> Strips<'a> {
        let style = self.muted(SMALL);
        let mut lines = paragraph(&self.sheet.footer, style, 0.0..self.width - 70.0);
        let number = self.flush_right(&format!("Page {page} of {pages}"), style, SMALL);
        lines[0].marks.push(number);
        lines
    }

    fn header(&self) -> Strips<'a> {
        let title = Style { face: &self.fonts.bold, size: 17.0, colour: Colour::INK };
        stack([
            paragraph(self.sheet.title, title, 0.0..self.width),
            if self.sheet.issuer.is_empty() {
                Vec::new()
            } else {
                paragraph(&self.sheet.issuer, self.muted(10.0), 0.0..self.width)
            },
            gap(8.0),
        ])
    }

    fn banner(&self) -> Strips<'a> {
        let (banner, inside) = (&self.sheet.banner, 16.0..self.width - 16.0);
        let headline = Style { face: &self.fonts.bold, size: 23.0, colour: Colour::PAPER };
        let summary = Style { size: 10.0, colour: Colour::PAPER, ..self.plain() };
        let mut strips = stack([
            gap(10.0),
            paragraph(banner.headline, headline, inside.clone()),
            paragraph(&banner.summary, summary, inside),
            gap(11.0),
        ]);
        let y = 0.0..height(&strips);
        strips[0].marks.push(Mark::Box { x: 0.0..self.width, y, colour: banner.colour });
        strips
    }

    fn section(&self, heading: &str, body: Strips<'a>, x: &Range<f32>) -> Strips<'a> {
        if body.is_empty() {
            return body;
        }
        let style = Style { face: &self.fonts.bold, size: 8.0, colour: self.sheet.banner.colour };
        let marks = vec![
            Mark::Text { x: x.start, baseline: 19.0, style, text: heading.to_uppercase() },
            Mark::Box { x: x.clone(), y: 23.0..23.6, colour: Colour::RULE },
        ];
        stack([vec![Strip { height: 28.0, marks }], body])
    }

    fn facts(&self, facts: &[(&str, String)], style: Style<'a>, x: &Range<f32>) -> Strips<'a> {
        let split = x.start + LABELS;
        let row = |(label, value): &(&str, String)| {
            let label = paragraph(label, self.muted(BODY), x.start..split);
            beside(label, paragraph(value, style, split..x.end))
        };
        facts.iter().flat_map(row).collect()
    }

    fn list(&self, items: &[String]) -> Strips<'a> {
        let item = |text: &String| {
            let bullet = paragraph("•", self.muted(BODY), 0.0..10.0);
            beside(bullet, paragraph(text, self.plain(), 10.0..self.width))
        };
        items.iter().flat_map(item).collect()
    }

    fn map(&self, map: &Map) -> Strips<'a> {
        let scaled = |range: &Range<f32>, by: f32| range.start * by..range.end * by;
        let mut marks: Vec<_> = (map.patches.iter())
            .map(|patch| Mark::Box {
                x: scaled(&patch.x, self.width),
                y: scaled(&patch.y, MAP_HEIGHT),
                colour: patch.colour,
            })
            .collect();
        let (ends, keys) = (MAP_HEIGHT + 9.0, MAP_HEIGHT + 22.0);
        let style = self.muted(SMALL);
        marks.push(Mark::Text { x: 0.0, baseline: ends, style, text: map.ends[0].clone() });
        marks.push(self.flush_right(&map.ends[1], style, ends));
        let (mut x, style) = (0.0, Style { size: SMALL, ..self.plain() });
        for &(colour, label) in &map.legend {
            marks.push(Mark::Box { x: x..x + 6.5, y: keys - 6.0..keys + 0.5, colour });
            marks.push(Mark::Text { x: x + 10.0, baseline: keys, style, text: label.into() });
            x += 24.0 + SMALL * style.face.width(label);
        }
        stack([gap(3.0), vec![Strip { height: keys + 5.0, marks }]])
    }

    fn flush_right(&self, text: &str, style: Style<'a>, baseline: f32) -> Mark<'a> {
        let x = self.width - style.size * style.face.width(text);
        Mark::Text { x, baseline, style, text: text.into() }
    }

    fn columns(&self) -> [Range<f32>; 2] {
        [0.0..(self.width - GUTTER) / 2.0, (self.width + GUTTER) / 2.0..self.width]
    }

    fn plain(&self) -> Style<'a> {
        Style { face: &self.fonts.regular, size: BODY, colour: Colour::INK }
    }

    fn muted(&self, size: f32) -> Style<'a> {
        Style { size, colour: Colour::MUTED, ..self.plain() }
    }
}

pub fn height(strips: &[Strip]) -> f32 {
    strips.iter().map(|strip| strip.height).sum()
}

pub fn gap<'a>(height: f32) -> Strips<'a> {
    vec![Strip { height, marks: Vec::new() }]
}

pub fn stack<'a, const N: usize>(parts: [Strips<'a>; N]) -> Strips<'a> {
    parts.into_iter().flatten().collect()
}

/// One strip a line, and at least one.
fn paragraph<'a>(text: &str, style: Style<'a>, x: Range<f32>) -> Strips<'a> {
    let line = |text| Strip {
        height: style.size * LEADING,
        marks: vec![Mark::Text { x: x.start, baseline: style.size, style, text }],
    };
    style.face.lines(text, (x.end - x.start) / style.size).into_iter().map(line).collect()
}

/// Joins two columns strip by strip.
fn beside<'a>(mut left: Strips<'a>, right: Strips<'a>) -> Strips<'a> {
    left.resize_with(left.len().max(right.len()), Strip::default);
    for (strip, other) in left.iter_mut().zip(right) {
        strip.height = strip.height.max(other.height);
        strip.marks.extend(other.marks);
    }
    left
}
