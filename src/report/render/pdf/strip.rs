//! A page is a stack of strips, and may end after any of them.

use std::ops::Range;

use krilla::image::Image;

use super::text::{Line, Setter};
use crate::report::render::colour::Colour;

const LEADING: f32 = 1.42;

/// All lengths are in points, before the page is scaled.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub setter: Setter<'a>,
    pub size: f32,
    pub colour: Colour,
}

/// Its `y` counts from the top of its strip.
pub enum Mark {
    Text { x: f32, baseline: f32, size: f32, colour: Colour, line: Line },
    Box { x: Range<f32>, y: Range<f32>, colour: Colour },
    Picture { x: Range<f32>, height: f32, image: Image },
}

#[derive(Default)]
pub struct Strip {
    pub height: f32,
    pub marks: Vec<Mark>,
    /// No page should end between this strip and the next.
    pub keeps_with_next: bool,
}

impl Strip {
    pub fn new(height: f32, marks: Vec<Mark>) -> Self {
        Self { height, marks, keeps_with_next: false }
    }
}

pub type Strips = Vec<Strip>;

impl Style<'_> {
    /// One strip a line, and at least one.
    pub fn paragraph(self, text: &str, x: Range<f32>) -> Strips {
        let strip =
            |line| Strip::new(self.size * LEADING, vec![self.mark(line, x.start, self.size)]);
        self.setter.lines(text, (x.end - x.start) / self.size).into_iter().map(strip).collect()
    }

    /// Text that is never broken.
    pub fn label(self, text: &str, x: f32, baseline: f32) -> Mark {
        self.mark(self.unbroken(text), x, baseline)
    }

    pub fn width(self, text: &str) -> f32 {
        self.size * self.unbroken(text).width()
    }

    fn unbroken(self, text: &str) -> Line {
        self.setter.lines(text, f32::INFINITY).pop().unwrap_or_default()
    }

    fn mark(self, line: Line, x: f32, baseline: f32) -> Mark {
        Mark::Text { x, baseline, size: self.size, colour: self.colour, line }
    }
}

pub fn height(strips: &[Strip]) -> f32 {
    strips.iter().map(|strip| strip.height).sum()
}

pub fn gap(height: f32) -> Strips {
    vec![Strip::new(height, Vec::new())]
}

pub fn stack(parts: impl IntoIterator<Item = Strips>) -> Strips {
    parts.into_iter().flatten().collect()
}

/// Joins two columns strip by strip.
pub fn beside(mut left: Strips, right: Strips) -> Strips {
    left.resize_with(left.len().max(right.len()), Strip::default);
    for (strip, other) in left.iter_mut().zip(right) {
        strip.height = strip.height.max(other.height);
        strip.marks.extend(other.marks);
    }
    left
}

/// The same strips, to go on one page if one can hold them.
pub fn together(mut strips: Strips) -> Strips {
    strips.iter_mut().rev().skip(1).for_each(|strip| strip.keeps_with_next = true);
    strips
}

/// Cuts `strips` into pages that are at most `room` high. Only one page is held at a time.
pub fn paginate(
    mut strips: impl Iterator<Item = Strip>,
    room: f32,
) -> impl Iterator<Item = Strips> {
    let mut begun = Some(Strips::new());
    std::iter::from_fn(move || {
        let mut page = begun.take()?;
        let mut used = height(&page);
        for strip in strips.by_ref() {
            if used + strip.height > room {
                let last_break = page.iter().rposition(|strip| !strip.keeps_with_next);
                let carried = last_break
                    .map(|last| last + 1)
                    .filter(|&first| height(&page[first..]) + strip.height <= room);
                begun.insert(page.split_off(carried.unwrap_or(page.len()))).push(strip);
                break;
            }
            used += strip.height;
            page.push(strip);
        }
        Some(page)
    })
}
