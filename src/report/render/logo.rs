//! The issuer's logo, checked before anything depends on it.

use std::path::Path;

use crate::base::units::MIB;
use crate::base::{Error, Result, durable};

const MAX_BYTES: u64 = MIB;
const PNG: &[u8] = b"\x89PNG";
const JPEG: &[u8] = b"\xFF\xD8\xFF";

/// A PNG or a JPEG that is known to decode.
#[derive(Clone)]
pub struct Logo {
    #[cfg(feature = "render")]
    pub(super) bytes: std::sync::Arc<Vec<u8>>,
    #[cfg(feature = "render")]
    pub(super) image: krilla::image::Image,
}

impl Logo {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = durable::read_limited(path, MAX_BYTES).map_err(|error| error.to_string());
        bytes.and_then(Self::of).map_err(|cause| {
            Error::usage(
                format!("cannot use the logo {path:?}: {cause}"),
                "name a PNG or JPEG file of at most 1 MiB and 2,048 pixels a side",
            )
        })
    }

    pub(super) fn is_picture(bytes: &[u8]) -> bool {
        bytes.starts_with(PNG) || bytes.starts_with(JPEG)
    }

    #[cfg(not(feature = "render"))]
    pub fn of(_: Vec<u8>) -> Result<Self, String> {
        Err(Error::left_out("a logo", "render").cause().into())
    }
}

#[cfg(feature = "render")]
impl Logo {
    const MAX_SIDE: usize = 2048;

    pub fn of(bytes: Vec<u8>) -> Result<Self, String> {
        use krilla::image::Image;
        if !Self::is_picture(&bytes) || bytes.len() as u64 > MAX_BYTES {
            return Err("it is neither a PNG nor a JPEG".into());
        }
        let damaged = |error: String| format!("it is damaged ({})", error.trim());
        // A small file can unpack to gigabytes, so this comes before any decoding.
        let size = imagesize::blob_size(&bytes).map_err(|error| damaged(error.to_string()))?;
        if ![size.width, size.height].iter().all(|side| (1..=Self::MAX_SIDE).contains(side)) {
            return Err(format!("it has {} by {} pixels", size.width, size.height));
        }
        let bytes = std::sync::Arc::new(bytes);
        let image = match bytes.starts_with(PNG) {
            true => Image::from_png(bytes.clone().into(), true),
            false => Self::decode_jpeg(&bytes)
                .and_then(|()| Image::from_jpeg(bytes.clone().into(), true)),
        };
        let image = image.and_then(Self::drawn_once).map_err(damaged)?;
        Ok(Self { bytes, image })
    }

    /// A PDF takes a JPEG as it is, so nothing else would notice one that is cut short.
    fn decode_jpeg(bytes: &[u8]) -> Result<(), String> {
        let options = zune_jpeg::zune_core::options::DecoderOptions::default()
            .set_strict_mode(true)
            .set_max_width(Self::MAX_SIDE)
            .set_max_height(Self::MAX_SIDE);
        let mut decoder =
            zune_jpeg::JpegDecoder::new_with_options(std::io::Cursor::new(bytes), options);
        decoder.decode().map(drop).map_err(|error| error.to_string())
    }

    /// The crate tells of damaged pixels only when it finishes a document.
    fn drawn_once(image: krilla::image::Image) -> Result<krilla::image::Image, String> {
        let mut document = krilla::Document::new();
        if let Some(size) = krilla::geom::Size::from_wh(1.0, 1.0) {
            document.start_page().surface().draw_image(image.clone(), size);
        }
        document.finish().map(|_| image).map_err(|_| "its pixels cannot be read".into())
    }

    /// Such as `png`, for a file's name and a media type.
    pub(super) fn kind(&self) -> &'static str {
        if self.bytes.starts_with(PNG) { "png" } else { "jpeg" }
    }
}
