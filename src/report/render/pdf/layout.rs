//! Sets one part of a certificate as strips.

use std::ops::Range;

use super::fonts::{Fonts, Typeface};
use super::strip::{Mark, Strip, Strips, Style, beside, gap, height, stack, together};
use super::text::Setter;
use crate::report::render::Logo;
use crate::report::render::colour::Colour;
use crate::report::render::map::Map;
use crate::report::render::part::{Block, Columns, Part, Row, Section, Signatory, TableRow};

/// All lengths are in points, before the page is scaled.
const BODY: f32 = 9.0;
const SMALL: f32 = 7.6;
const LABELS: f32 = 70.0;
const GUTTER: f32 = 22.0;
const MAP_HEIGHT: f32 = 30.0;
/// The most width and height of a logo.
const LOGO: (f32, f32) = (130.0, 38.0);
const CELL: f32 = 8.2;
const DETACH: &str = "pdfdetach -saveall THIS-FILE.pdf   # the signed files are attached to it";

#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub fonts: &'a Fonts,
    pub part: &'a Part,
    pub logo: Option<&'a Logo>,
    pub width: f32,
}

impl<'a> Layout<'a> {
    /// Everything above the lines to sign. It is set as it is taken, since a table may be long.
    pub fn body(self) -> impl Iterator<Item = Strip> + use<'a> {
        let rows = self.part.rows.iter().flat_map(move |row| -> Box<dyn Iterator<Item = Strip>> {
            let [left, right] = self.columns();
            match row {
                Row::Whole(whole) => Box::new(self.section(whole, 0.0..self.width)),
                Row::Halves(one, other) => {
                    let (one, other) = (self.section(one, left), self.section(other, right));
                    Box::new(beside(one.collect(), other.collect()).into_iter())
                }
            }
        });
        stack([self.header(), self.banner()]).into_iter().chain(rows)
    }

    pub fn signatures(&self) -> Strips {
        let ([operator, verifier], [left, right]) = (&self.part.signatories, self.columns());
        let details = |Signatory { role, details }: &Signatory, x: &Range<f32>| {
            let lines = details.iter().map(|detail| self.plain().paragraph(detail, x.clone()));
            stack([self.heading(role, x), stack(lines)])
        };
        let line = |x: &Range<f32>| {
            let caption = |text, x| self.muted(SMALL).label(text, x, 38.0);
            let rule = Mark::Box { x: x.clone(), y: 28.0..28.6, colour: Colour::INK };
            [rule, caption("Signature", x.start), caption("Date", x.end - 70.0)]
        };
        let marks = line(&left).into_iter().chain(line(&right)).collect();
        together(stack([
            beside(details(operator, &left), details(verifier, &right)),
            vec![Strip::new(42.0, marks)],
        ]))
    }

    /// Every page names the verdict, so that none can pass for part of another certificate.
    pub fn footer(&self, page: usize, pages: usize) -> Strips {
        let style = self.muted(SMALL);
        let mut lines = style.paragraph(&self.part.footer, 0.0..self.width - 80.0);
        lines[0].marks.push(self.flush_right(&format!("Page {page} of {pages}"), style, SMALL));
        lines
    }

    fn header(&self) -> Strips {
        let (title, issuer) = (self.style(Typeface::Bold, 17.0, Colour::INK), &self.part.issuer);
        let x = 0.0..self.width - self.logo.map_or(0.0, |_| LOGO.0 + GUTTER);
        let issuer = (!issuer.is_empty()).then(|| self.muted(10.0).paragraph(issuer, x.clone()));
        let mut strips = stack([title.paragraph(self.part.title, x), stack(issuer)]);
        if let Some(Logo { image, .. }) = self.logo {
            let (wide, high) = (image.size().0 as f32, image.size().1 as f32);
            let scale = f32::min(LOGO.0 / wide, LOGO.1 / high);
            let (x, image) = (self.width - wide * scale..self.width, image.clone());
            strips[0].marks.push(Mark::Picture { x, height: high * scale, image });
            strips.extend(gap((high * scale - height(&strips)).max(0.0)));
        }
        stack([strips, gap(8.0)])
    }

    fn banner(&self) -> Strips {
        let (banner, inside) = (&self.part.banner, 16.0..self.width - 16.0);
        let white = |typeface, size| self.style(typeface, size, Colour::PAPER);
        let mut strips = stack([
            gap(10.0),
            white(Typeface::Bold, 22.0).paragraph(&banner.headline, inside.clone()),
            white(Typeface::Regular, 10.0).paragraph(&banner.summary, inside),
            gap(11.0),
        ]);
        let y = 0.0..height(&strips);
        strips[0].marks.push(Mark::Box { x: 0.0..self.width, y, colour: banner.colour });
        strips
    }

    fn section(self, section: &'a Section, x: Range<f32>) -> impl Iterator<Item = Strip> + use<'a> {
        let heading = self.heading(section.heading, &x);
        let blocks = section.blocks.iter();
        let mut body = blocks
            .flat_map(move |it| self.block(it, &x).into_iter().chain(self.rows(it)))
            .peekable();
        body.peek().map(|_| heading).into_iter().flatten().chain(body)
    }

    fn heading(&self, heading: &str, x: &Range<f32>) -> Strips {
        let style = self.style(Typeface::Bold, 8.0, self.part.banner.colour);
        let marks = vec![
            style.label(&heading.to_uppercase(), x.start, 19.0),
            Mark::Box { x: x.clone(), y: 23.0..23.6, colour: Colour::RULE },
        ];
        vec![Strip { height: 28.0, marks, keeps_with_next: true }]
    }

    fn block(&self, block: &Block, x: &Range<f32>) -> Strips {
        let mono = |size| self.style(Typeface::Mono, size, Colour::INK);
        match block {
            Block::Text(text) => self.plain().paragraph(text, x.clone()),
            Block::Aside(text) => stack([gap(3.0), self.muted(SMALL).paragraph(text, x.clone())]),
            Block::List(items) => stack(items.iter().map(|item| {
                let bullet = self.muted(BODY).paragraph("•", x.start..x.start + 10.0);
                beside(bullet, self.plain().paragraph(item, x.start + 10.0..x.end))
            })),
            Block::Facts(facts) => self.facts(facts, self.plain(), x),
            Block::FactsInTwoColumns(facts) => {
                let ((first, second), [left, right]) =
                    (facts.split_at(facts.len().div_ceil(2)), self.columns());
                beside(
                    self.facts(first, self.plain(), &left),
                    self.facts(second, self.plain(), &right),
                )
            }
            Block::Digests(facts) => self.facts(facts, mono(8.2), x),
            Block::Notes(notes) => {
                let split = x.start + LABELS;
                let lines = notes.lines().map(|line| self.plain().paragraph(line, split..x.end));
                beside(self.muted(BODY).paragraph("Notes", x.start..split), stack(lines))
            }
            Block::Map(map) => self.map(map),
            Block::Commands(commands) => {
                let lines = [DETACH].into_iter().chain(commands.iter().map(String::as_str));
                together(stack(lines.map(|line| mono(SMALL).paragraph(line, x.clone()))))
            }
            Block::Table(columns, _) => {
                let headings = columns.map(|(heading, _)| vec![heading.to_owned()]);
                let mut strips = self.row(columns, &headings, [self.muted(CELL); 5]);
                strips.iter_mut().for_each(|strip| strip.keeps_with_next = true);
                strips
            }
        }
    }

    fn facts(&self, facts: &[(&str, String)], style: Style, x: &Range<f32>) -> Strips {
        let split = x.start + LABELS;
        stack(facts.iter().map(|(label, value)| {
            let label = self.muted(BODY).paragraph(label, x.start..split);
            beside(label, style.paragraph(value, split..x.end))
        }))
    }

    /// The rows below the headings, if `block` is a table.
    fn rows(self, block: &'a Block) -> impl Iterator<Item = Strip> + use<'a> {
        let table =
            if let Block::Table(columns, rows) = block { Some((columns, rows)) } else { None };
        let plain = self.style(Typeface::Regular, CELL, Colour::INK);
        table.into_iter().flat_map(move |(columns, rows)| {
            rows.iter().flat_map(move |TableRow { cells, colour }| {
                let last = self.style(Typeface::Bold, CELL, *colour);
                self.row(columns, cells, [plain, plain, plain, plain, last])
            })
        })
    }

    fn row(&self, columns: &Columns, cells: &[Vec<String>; 5], styles: [Style; 5]) -> Strips {
        let (mut strips, mut left) = (Strips::new(), 0.0);
        for ((lines, style), (_, share)) in cells.iter().zip(styles).zip(columns) {
            let x = left..left + share * self.width - 5.0;
            strips = beside(strips, stack(lines.iter().map(|it| style.paragraph(it, x.clone()))));
            left += share * self.width;
        }
        let rule = Mark::Box { x: 0.0..self.width, y: 2.0..2.4, colour: Colour::RULE };
        together(stack([strips, vec![Strip::new(5.5, vec![rule])]]))
    }

    fn map(&self, map: &Map) -> Strips {
        let scaled = |range: &Range<f32>, by: f32| range.start * by..range.end * by;
        let mut marks: Vec<_> = (map.patches.iter())
            .map(|patch| Mark::Box {
                x: scaled(&patch.x, self.width),
                y: scaled(&patch.y, MAP_HEIGHT),
                colour: patch.colour,
            })
            .collect();
        let (ends, keys) = (MAP_HEIGHT + 9.0, MAP_HEIGHT + 22.0);
        marks.push(self.muted(SMALL).label(&map.ends[0], 0.0, ends));
        marks.push(self.flush_right(&map.ends[1], self.muted(SMALL), ends));
        let (mut x, style) = (0.0, Style { size: SMALL, ..self.plain() });
        for &(colour, label) in &map.legend {
            marks.push(Mark::Box { x: x..x + 6.5, y: keys - 6.0..keys + 0.5, colour });
            marks.push(style.label(label, x + 10.0, keys));
            x += 24.0 + style.width(label);
        }
        stack([gap(3.0), vec![Strip::new(keys + 5.0, marks)]])
    }

    fn flush_right(&self, text: &str, style: Style, baseline: f32) -> Mark {
        style.label(text, self.width - style.width(text), baseline)
    }

    fn columns(&self) -> [Range<f32>; 2] {
        [0.0..(self.width - GUTTER) / 2.0, (self.width + GUTTER) / 2.0..self.width]
    }

    fn style(&self, typeface: Typeface, size: f32, colour: Colour) -> Style<'a> {
        Style { setter: Setter { fonts: self.fonts, typeface }, size, colour }
    }

    fn plain(&self) -> Style<'a> {
        self.style(Typeface::Regular, BODY, Colour::INK)
    }

    fn muted(&self, size: f32) -> Style<'a> {
        self.style(Typeface::Regular, size, Colour::MUTED)
    }
}
