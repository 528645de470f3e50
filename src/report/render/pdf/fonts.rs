//! The embedded fonts: what they can show, how wide it is, and where lines break.

use std::io;

use krilla::text::{Font, GlyphId, KrillaGlyph};
use skrifa::MetadataProvider;
use skrifa::charmap::Charmap;
use skrifa::instance::{LocationRef, Size};
use skrifa::metrics::GlyphMetrics;
use unicode_normalization::UnicodeNormalization;

use crate::base::text::printable;

pub struct Fonts {
    pub regular: Face,
    pub bold: Face,
    pub mono: Face,
}

impl Fonts {
    pub fn load() -> io::Result<Self> {
        Ok(Self {
            regular: Face::load(dejavu::sans_condensed::regular())?,
            bold: Face::load(dejavu::sans_condensed::bold())?,
            mono: Face::load(dejavu::sans_mono::regular())?,
        })
    }
}

pub struct Face {
    pub font: Font,
    characters: Charmap<'static>,
    metrics: GlyphMetrics<'static>,
}

impl Face {
    fn load(data: &'static [u8]) -> io::Result<Self> {
        let tables = skrifa::FontRef::new(data).map_err(io::Error::other)?;
        Ok(Self {
            font: Font::new(data.into(), 0).ok_or_else(|| io::Error::other("a font is damaged"))?,
            characters: tables.charmap(),
            metrics: tables.glyph_metrics(Size::unscaled(), LocationRef::default()),
        })
    }

    /// In ems.
    fn advance(&self, c: char) -> f32 {
        let units = self.characters.map(c).and_then(|glyph| self.metrics.advance_width(glyph));
        units.unwrap_or(0.0) / self.font.units_per_em()
    }

    /// In ems.
    pub fn width(&self, text: &str) -> f32 {
        text.chars().map(|c| self.advance(c)).sum()
    }

    /// The glyphs of a line that [`Self::lines`] gave.
    pub fn glyphs(&self, line: &str) -> Vec<KrillaGlyph> {
        let glyph = |(start, c): (usize, char)| {
            let id = GlyphId::new(self.characters.map(c).unwrap_or_default().to_u32());
            KrillaGlyph::new(id, self.advance(c), 0.0, 0.0, 0.0, start..start + c.len_utf8(), None)
        };
        line.char_indices().map(glyph).collect()
    }

    /// `raw` in lines of at most `ems`, with whatever cannot be drawn spelled as its code point.
    pub fn lines(&self, raw: &str, ems: f32) -> Vec<String> {
        let mut lines = Vec::new();
        let (mut line, mut used) = (String::new(), 0.0);
        for word in printable(raw).split_inclusive(' ') {
            let units: Vec<_> = word.nfc().map(|c| self.shown(c)).collect();
            let whole = self.width(units.concat().trim_end());
            for (index, unit) in units.iter().enumerate() {
                // A word that no line can hold is broken where the line ends.
                let needed = if index == 0 && whole <= ems { whole } else { self.width(unit) };
                if used + needed > ems && unit != " " && !line.is_empty() {
                    lines.push(std::mem::take(&mut line));
                    used = 0.0;
                }
                line += unit;
                used += self.width(unit);
            }
        }
        lines.push(line);
        lines
    }

    fn shown(&self, c: char) -> String {
        // The font has these, but without shaping they would read backwards or not show at all.
        let right_to_left =
            matches!(c, '\u{590}'..='\u{8FF}' | '\u{FB1D}'..='\u{FDFF}' | '\u{FE70}'..='\u{FEFE}');
        let invisible = matches!(c, '\u{AD}' | '\u{34F}' | '\u{200B}'..='\u{200D}' | '\u{2060}'..='\u{206F}'
            | '\u{FE00}'..='\u{FE0F}' | '\u{FEFF}' | '\u{FFF9}'..='\u{FFFC}');
        match self.characters.map(c) {
            Some(glyph) if glyph.to_u32() != 0 && !right_to_left && !invisible => c.into(),
            _ => format!("[U+{:04X}]", u32::from(c)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_fit_and_lose_nothing() {
        let face = Fonts::load().unwrap().regular;
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let text: String = (0..200)
                .map(|_| rng.choice("Wiéλж.  ".chars().collect::<Vec<_>>()).unwrap())
                .collect();
            let ems = 2.0 + 20.0 * rng.f32();
            let lines = face.lines(&text, ems);
            assert_eq!(lines.concat(), text);
            assert!(lines.iter().all(|line| face.width(line.trim_end()) <= ems + 0.001));
        }
    }

    #[test]
    fn what_cannot_be_drawn_is_spelled_out() {
        let face = Fonts::load().unwrap().regular;
        assert_eq!(face.lines("E\u{301}山א\u{200B}\x07", 99.0), ["É[U+5C71][U+05D0][U+200B]\\x07"]);
    }
}
