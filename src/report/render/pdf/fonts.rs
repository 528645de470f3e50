//! The fonts of a PDF: three that are built in, and the system's for what those lack.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeSet, HashSet};
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use harfrust::{Direction, Feature, ShapeOptions, ShaperData, Tag, UnicodeBuffer};
use krilla::text::{Font, GlyphId, KrillaGlyph};
use skrifa::instance::{LocationRef, Size};
use skrifa::{FontRef, MetadataProvider};

#[derive(Clone, Copy)]
pub enum Typeface {
    Regular,
    Bold,
    Mono,
}

pub struct Fonts {
    /// In the order of [`Typeface`].
    built_in: [Rc<Face>; 3],
    /// Listed only when a character needs it.
    system: OnceCell<fontdb::Database>,
    from_system: RefCell<Vec<Rc<Face>>>,
    missing: RefCell<BTreeSet<char>>,
}

impl Fonts {
    pub fn load() -> io::Result<Self> {
        let load = |data: &'static [u8]| {
            Face::load(Arc::new(data), 0).ok_or_else(|| io::Error::other("a font is damaged"))
        };
        Ok(Self {
            built_in: [
                load(dejavu::sans_condensed::regular())?,
                load(dejavu::sans_condensed::bold())?,
                load(dejavu::sans_mono::regular())?,
            ],
            system: OnceCell::new(),
            from_system: RefCell::default(),
            missing: RefCell::default(),
        })
    }

    pub fn without_system() -> io::Result<Self> {
        Ok(Self { system: fontdb::Database::new().into(), ..Self::load()? })
    }

    /// The characters that were looked for and that no font has.
    pub fn missing(&self) -> BTreeSet<char> {
        self.missing.borrow().clone()
    }

    pub fn built_in(&self, typeface: Typeface) -> Rc<Face> {
        self.built_in[typeface as usize].clone()
    }

    /// The best face that has all of `characters`, among those found so far.
    pub fn face_with(&self, typeface: Typeface, characters: &[char]) -> Option<Rc<Face>> {
        let own = [typeface, Typeface::Regular].map(|typeface| &self.built_in[typeface as usize]);
        let from_system = self.from_system.borrow();
        let mut faces = own.into_iter().chain(from_system.iter());
        faces.find(|face| characters.iter().all(|c| face.characters.contains(c))).cloned()
    }

    /// Searches the system's fonts for those of `characters` that no face has yet.
    pub fn look_for(&self, typeface: Typeface, characters: impl Iterator<Item = char>) {
        let is_new = |c: &char| {
            self.face_with(typeface, &[*c]).is_none() && !self.missing.borrow().contains(c)
        };
        let mut wanted: BTreeSet<_> = characters.filter(is_new).collect();
        if wanted.is_empty() {
            return;
        }
        let system = self.system.get_or_init(system_fonts);
        let mut candidates: Vec<_> = system.faces().collect();
        candidates.sort_by_key(|face| preference(face));
        for candidate in candidates {
            let load_if_useful = |data: &[u8], index| {
                let tables = FontRef::from_index(data, index).ok()?;
                let (map, outlines) = (tables.charmap(), tables.outline_glyphs());
                // A font of bitmaps has no outlines to embed.
                let draws = |&c: &char| map.map(c).and_then(|glyph| outlines.get(glyph)).is_some();
                wanted.iter().any(draws).then(|| Face::load(Arc::new(data.to_vec()), index))?
            };
            if let Some(face) = system.with_face_data(candidate.id, load_if_useful).flatten() {
                wanted.retain(|c| !face.characters.contains(c));
                self.from_system.borrow_mut().push(face);
            }
            if wanted.is_empty() {
                break;
            }
        }
        self.missing.borrow_mut().extend(wanted);
    }
}

fn system_fonts() -> fontdb::Database {
    let mut fonts = fontdb::Database::new();
    fonts.load_system_fonts();
    if let Some(data) = std::env::var_os("XDG_DATA_HOME") {
        fonts.load_fonts_dir(PathBuf::from(data).join("fonts"));
    }
    fonts
}

/// Upright, regular and sans-serif come first. The name settles the rest, so that the same fonts
/// always give the same PDF.
fn preference(face: &fontdb::FaceInfo) -> impl Ord + use<> {
    (
        face.style != fontdb::Style::Normal,
        face.weight.0.abs_diff(fontdb::Weight::NORMAL.0),
        face.monospaced,
        !face.post_script_name.contains("Sans"),
        face.post_script_name.clone(),
    )
}

pub struct Face {
    pub font: Font,
    /// The font's file, and its number in that.
    file: (Arc<dyn AsRef<[u8]> + Send + Sync>, u32),
    shaping: ShaperData,
    characters: HashSet<char>,
    /// The glyph and the advance, in ems, of each ASCII character.
    ascii: Vec<(GlyphId, f32)>,
}

impl Face {
    fn load(data: Arc<dyn AsRef<[u8]> + Send + Sync>, index: u32) -> Option<Rc<Self>> {
        let font = Font::new(data.clone().into(), index)?;
        let tables = FontRef::from_index((*data).as_ref(), index).ok()?;
        let (map, metrics) =
            (tables.charmap(), tables.glyph_metrics(Size::unscaled(), LocationRef::default()));
        let ascii = (0..0x80_u8).map(|code| {
            let glyph = map.map(code).unwrap_or_default();
            let advance = metrics.advance_width(glyph).unwrap_or(0.0) / font.units_per_em();
            (GlyphId::new(glyph.to_u32()), advance)
        });
        let mapped = map.mappings().filter(|(_, glyph)| glyph.to_u32() != 0);
        Some(Rc::new(Self {
            ascii: ascii.collect(),
            characters: mapped.filter_map(|(code, _)| char::from_u32(code)).collect(),
            shaping: ShaperData::new(&tables),
            file: (data.clone(), index),
            font,
        }))
    }

    /// The glyphs of `text`, from left to right, with their measures in ems.
    pub fn glyphs(&self, text: &str, right_to_left: bool) -> Vec<KrillaGlyph> {
        if right_to_left || !text.is_ascii() {
            return self.shape(text, right_to_left);
        }
        let glyph = |(start, code): (usize, u8)| {
            let (id, advance) = self.ascii[usize::from(code)];
            KrillaGlyph::new(id, advance, 0.0, 0.0, 0.0, start..start + 1, None)
        };
        text.bytes().enumerate().map(glyph).collect()
    }

    fn shape(&self, text: &str, right_to_left: bool) -> Vec<KrillaGlyph> {
        let (data, index) = &self.file;
        let Ok(tables) = FontRef::from_index((**data).as_ref(), *index) else { return Vec::new() };
        let mut buffer = UnicodeBuffer::new();
        buffer.push_str(text);
        buffer.set_direction(match right_to_left {
            true => Direction::RightToLeft,
            false => Direction::LeftToRight,
        });
        buffer.guess_segment_properties();
        // ASCII is set without these, and a name should look the same with an accent in it.
        let plain = [b"kern", b"liga"].map(|name| Feature::new(Tag::new(name), 0, ..));
        let options = ShapeOptions::new().features(&plain);
        let buffer = self.shaping.shaper(&tables).build().shape(buffer, options);
        let starts: BTreeSet<_> =
            buffer.glyph_infos().iter().map(|it| it.cluster as usize).collect();
        let ems = |units: i32| units as f32 / self.font.units_per_em();
        let placed = buffer.glyph_infos().iter().zip(buffer.glyph_positions());
        placed
            .map(|(glyph, at)| {
                let start = glyph.cluster as usize;
                let end = starts.range(start + 1..).next().copied().unwrap_or(text.len());
                let (id, advance) = (GlyphId::new(glyph.glyph_id), ems(at.x_advance));
                KrillaGlyph::new(
                    id,
                    advance,
                    ems(at.x_offset),
                    ems(at.y_offset),
                    0.0,
                    start..end,
                    None,
                )
            })
            .collect()
    }
}
