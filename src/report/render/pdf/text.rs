//! Turns text into lines of glyphs: the font of each word, the line breaks and the direction.

use std::ops::Range;
use std::rc::Rc;

use krilla::text::KrillaGlyph;
use unicode_bidi::ParagraphBidiInfo;
use unicode_normalization::UnicodeNormalization;

use super::fonts::{Face, Fonts, Typeface};
use crate::base::text::{code_point, printable_on_paper};

/// Its spans go from left to right.
#[derive(Default)]
pub struct Line(pub Vec<Span>);

/// Text in one face and one direction.
pub struct Span {
    pub face: Rc<Face>,
    pub text: String,
    pub glyphs: Vec<KrillaGlyph>,
}

impl Span {
    /// In ems.
    pub fn width(&self) -> f32 {
        self.glyphs.iter().map(|glyph| glyph.x_advance).sum()
    }
}

impl Line {
    /// In ems.
    pub fn width(&self) -> f32 {
        self.0.iter().map(Span::width).sum()
    }
}

#[derive(Clone, Copy)]
pub struct Setter<'a> {
    pub fonts: &'a Fonts,
    pub typeface: Typeface,
}

impl Setter<'_> {
    /// `raw` in lines of at most `ems`, with whatever cannot be drawn spelled as its code point.
    /// It is a paragraph of its own, so its direction cannot reorder its neighbours.
    pub fn lines(self, raw: &str, ems: f32) -> Vec<Line> {
        let text = self.drawable(raw);
        let bidi = (!text.is_ascii()).then(|| ParagraphBidiInfo::new(&text, None));
        let line = |range: Range<usize>| {
            let range = range.start..range.start + text[range].trim_end().len();
            match bidi.as_ref().filter(|bidi| bidi.has_rtl() && !range.is_empty()) {
                None => Line(self.spans(&text[range], false)),
                Some(bidi) => {
                    let (levels, runs) = bidi.visual_runs(range);
                    let spans = |run: Range<usize>| {
                        self.spans(&text[run.clone()], levels[run.start].is_rtl())
                    };
                    Line(runs.into_iter().flat_map(spans).collect())
                }
            }
        };
        self.breaks(&text, ems).into_iter().map(line).collect()
    }

    fn drawable(self, raw: &str) -> String {
        let text = printable_on_paper(raw);
        if text.is_ascii() {
            return text;
        }
        let characters: Vec<_> = text.nfc().collect();
        let visible = characters.iter().copied().filter(|&c| !is_invisible(c));
        self.fonts.look_for(self.typeface, visible);
        let (mut shown, mut after_letter) = (String::new(), false);
        for c in characters {
            let draws = match is_invisible(c) {
                true => after_letter && changes_shape(c),
                false => self.fonts.face_with(self.typeface, &[c]).is_some(),
            };
            match draws {
                true => shown.push(c),
                false => shown += &code_point(c),
            }
            // Latin, Greek and Cyrillic come before Hebrew, and have no use for these.
            after_letter = draws && c >= '\u{590}' && !is_invisible(c);
        }
        shown
    }

    fn breaks(self, text: &str, ems: f32) -> Vec<Range<usize>> {
        let width = |text: &str| Line(self.spans(text, starts_right_to_left(text))).width();
        let (mut lines, mut line, mut used) = (Vec::new(), 0..0, 0.0);
        let space = width(" ");
        for word in text.split_inclusive(' ') {
            let bare = word.trim_end_matches(' ');
            let whole = width(bare);
            // A word that no line can hold is broken where the line ends.
            let pieces = match whole <= ems {
                true => vec![(bare.len(), whole)],
                false => bare.split_inclusive(|_| true).map(|c| (c.len(), width(c))).collect(),
            };
            for (length, needed) in pieces {
                if used + needed > ems && needed > 0.0 && !line.is_empty() {
                    lines.push(line.clone());
                    (line.start, used) = (line.end, 0.0);
                }
                line.end += length;
                used += needed;
            }
            if bare.len() < word.len() {
                line.end += 1;
                used += space;
            }
        }
        lines.push(line);
        lines
    }

    /// Each word is shaped alone, since two that stand together may be in different scripts.
    fn spans(self, text: &str, right_to_left: bool) -> Vec<Span> {
        let span = |(face, text): (Rc<Face>, &str)| Span {
            glyphs: face.glyphs(text, right_to_left),
            text: text.into(),
            face,
        };
        if text.is_ascii() && !text.is_empty() {
            return vec![span((self.fonts.built_in(self.typeface), text))];
        }
        let words = text.split_inclusive(' ').flat_map(|word| {
            let (bare, space) = word.split_at(word.trim_end_matches(' ').len());
            [bare, space]
        });
        let pieces = words.filter(|word| !word.is_empty()).flat_map(|word| self.faces(word));
        let mut spans: Vec<_> = pieces.map(span).collect();
        if right_to_left {
            spans.reverse();
        }
        spans
    }

    /// The whole word in one face if possible, so that its letters can join.
    fn faces(self, word: &str) -> Vec<(Rc<Face>, &str)> {
        let visible: Vec<_> = word.chars().filter(|&c| !is_invisible(c)).collect();
        if let Some(face) = self.fonts.face_with(self.typeface, &visible) {
            return vec![(face, word)];
        }
        let mut pieces: Vec<(Rc<Face>, Range<usize>)> = Vec::new();
        for (start, c) in word.char_indices() {
            let end = start + c.len_utf8();
            let face = self.fonts.face_with(self.typeface, &[c]).filter(|_| !is_invisible(c));
            match (pieces.last_mut(), face) {
                (Some((last, range)), Some(face)) if Rc::ptr_eq(last, &face) => range.end = end,
                (_, Some(face)) => pieces.push((face, start..end)),
                (Some((_, range)), None) => range.end = end,
                (None, None) => {}
            }
        }
        pieces.into_iter().map(|(face, range)| (face, &word[range])).collect()
    }
}

fn starts_right_to_left(text: &str) -> bool {
    !text.is_ascii() && unicode_bidi::get_base_direction(text) == unicode_bidi::Direction::Rtl
}

/// Two names that differ only by these would look the same.
fn is_invisible(c: char) -> bool {
    changes_shape(c)
        || matches!(c, '\u{AD}' | '\u{34F}' | '\u{61C}' | '\u{200B}' | '\u{2060}'..='\u{206F}'
            | '\u{FEFF}' | '\u{FFF9}'..='\u{FFFC}' | '\u{E0000}'..='\u{E007F}')
}

/// Joiners, which Persian and the Indic scripts spell with, and the selectors of a variant.
fn changes_shape(c: char) -> bool {
    matches!(c, '\u{200C}' | '\u{200D}' | '\u{FE00}'..='\u{FE0F}' | '\u{E0100}'..='\u{E01EF}')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(line: &Line) -> Vec<&str> {
        line.0.iter().map(|span| &*span.text).collect()
    }

    fn with_setter(test: impl FnOnce(Setter)) {
        test(Setter { fonts: &Fonts::without_system().unwrap(), typeface: Typeface::Regular });
    }

    #[test]
    fn lines_fit_and_lose_nothing() {
        with_setter(|setter| {
            let mut rng = fastrand::Rng::with_seed(1);
            let alphabet: Vec<_> = "Wiéλж.א  ".chars().collect();
            for _ in 0..20 {
                let text: String = (0..100).map(|_| *rng.choice(&alphabet).unwrap()).collect();
                let ems = 2.0 + 20.0 * rng.f32();
                let lines = setter.lines(&text, ems);
                let letters = |text: &str| {
                    let mut letters: Vec<_> = text.chars().filter(|&c| c != ' ').collect();
                    letters.sort();
                    letters
                };
                let set: String = lines.iter().flat_map(texts).collect();
                assert_eq!(letters(&set), letters(&text));
                assert!(lines.iter().all(|line| line.width() <= ems + 0.001));
            }
        });
    }

    #[test]
    fn what_cannot_be_drawn_is_spelled_out() {
        with_setter(|setter| {
            let lines = setter.lines("E\u{301}山\u{200B}a\u{200C}\x07", 99.0);
            assert_eq!(texts(&lines[0]), ["É[U+5C71][U+200B]a[U+200C]\\x07"]);
            assert_eq!(setter.fonts.missing(), ['山'].into());
        });
    }

    #[test]
    fn right_to_left_words_run_leftwards_and_join() {
        with_setter(|setter| {
            let line = &setter.lines("אב גד 12", 99.0)[0];
            assert_eq!(texts(line), ["12", " ", "גד", " ", "אב"]);
            assert_eq!(line.0[4].glyphs[0].text_range, 2..4);
            let glyphs = |text| setter.lines(text, 99.0).remove(0).0.remove(0).glyphs;
            let alone = glyphs("ب")[0].glyph_id;
            assert!(glyphs("ببب").iter().all(|glyph| glyph.glyph_id != alone));
        });
    }
}
