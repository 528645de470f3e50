//! Replaces serials and other unique names by random ones of the same shape.
//!
//! Equal names get equal masks, so a file still shows which answers agree. The key is never stored.

use std::collections::BTreeSet;

use serde_json::Value;

pub struct Mask {
    key: [u8; 32],
    /// Each name that is worth looking for elsewhere, with its mask. The longest come first.
    names: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Mask {
    pub fn new(key: [u8; 32]) -> Self {
        Self { key, names: Vec::new() }
    }

    /// A name in text. Its padding stays.
    pub fn text(&mut self, field: &mut [u8]) {
        const SYMBOLS: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ";
        let is_padding = |byte: &&u8| matches!(byte, b' ' | 0);
        let start = field.iter().take_while(is_padding).count();
        let end = field.len() - field[start..].iter().rev().take_while(is_padding).count();
        self.replace(&mut field[start..end], |_, random| {
            random.iter_mut().for_each(|byte| *byte = SYMBOLS[usize::from(*byte) % SYMBOLS.len()]);
        });
    }

    /// A World Wide Name or the like. Its first digit, which gives its format, stays.
    pub fn binary(&mut self, field: &mut [u8]) {
        self.replace(field, |name, random| random[0] = name[0] & 0xF0 | random[0] & 0x0F);
    }

    fn replace(&mut self, name: &mut [u8], shape: impl FnOnce(&[u8], &mut [u8])) {
        let variety = BTreeSet::from_iter(name.iter()).len();
        // A blank name is no name, and may be the very bug.
        if variety < 2 {
            return;
        }
        let mut masked = vec![0; name.len()];
        blake3::Hasher::new_keyed(&self.key).update(name).finalize_xof().fill(&mut masked);
        shape(name, &mut masked);
        // Anything plainer would also match bytes that mean something else.
        if name.len() >= 6 && variety >= 4 {
            let place = self.names.partition_point(|(other, _)| other.len() >= name.len());
            self.names.insert(place, (name.into(), masked.clone()));
        }
        name.copy_from_slice(&masked);
    }

    /// Masks each field of `value` that is named as a serial or a World Wide Name.
    pub fn fields(&mut self, value: &mut Value) {
        each_text(value, "", &mut |field, text| match text.split_once('.') {
            Some((kind, name)) if field == "wwn" => {
                let masked = match hex::decode(name) {
                    Ok(mut bytes) => {
                        self.binary(&mut bytes);
                        hex::encode(bytes)
                    }
                    Err(_) => self.masked_text(name),
                };
                *text = format!("{kind}.{masked}");
            }
            _ if field == "wwn" || field.contains("serial") => *text = self.masked_text(text),
            _ => {}
        });
    }

    fn masked_text(&mut self, name: &str) -> String {
        let mut bytes = name.as_bytes().to_vec();
        self.text(&mut bytes);
        String::from_utf8_lossy(&bytes).into()
    }

    /// Masks the names met so far, wherever `data` holds one.
    pub fn repeats_in(&self, data: &mut [u8]) {
        for (name, masked) in &self.names {
            for at in 0..data.len() {
                if data[at..].starts_with(name) {
                    data[at..][..name.len()].copy_from_slice(masked);
                }
            }
        }
    }

    /// The same for every text of `value`, where a name may also stand in hexadecimal.
    pub fn repeats_in_texts(&self, value: &mut Value) {
        let forms: [fn(&[u8]) -> String; 3] = [
            |name| String::from_utf8_lossy(name).into(),
            |name| hex::encode(name),
            |name| hex::encode_upper(name),
        ];
        each_text(value, "", &mut |_, text| {
            for (name, masked) in &self.names {
                forms.iter().for_each(|form| *text = text.replace(&form(name), &form(masked)));
            }
        });
    }
}

fn each_text(value: &mut Value, field: &str, visit: &mut dyn FnMut(&str, &mut String)) {
    match value {
        Value::String(text) => visit(field, text),
        Value::Array(items) => items.iter_mut().for_each(|item| each_text(item, field, visit)),
        Value::Object(fields) => {
            fields.iter_mut().for_each(|(name, it)| each_text(it, name, visit))
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_name_gets_one_mask_in_every_form_and_a_blank_one_none() {
        let mut mask = Mask::new([7; 32]);
        let mut value = json!({
            "serial": "WD-12345678", "drive_serial": "0000", "wwn": "naa.5000c500a1b2c3d4",
            "model": "Disk", "refusal": "WD-12345678 is 5000C500A1B2C3D4",
        });
        mask.fields(&mut value);
        mask.repeats_in_texts(&mut value);
        let [serial, wwn] = ["serial", "wwn"].map(|field| value[field].as_str().unwrap());
        assert!(serial.len() == 11 && !serial.contains("1234"));
        assert!(wwn.starts_with("naa.5") && wwn.len() == 20 && !wwn.contains("a1b2"));
        assert_eq!(value["refusal"], format!("{serial} is {}", wwn[4..].to_uppercase()));
        assert_eq!([&value["drive_serial"], &value["model"]], ["0000", "Disk"]);

        let (mut padded, mut elsewhere) = (*b"  WD-12345678\0", *b"nqn:WD-12345678");
        mask.text(&mut padded);
        mask.repeats_in(&mut elsewhere);
        assert_eq!(padded, format!("  {serial}\0").as_bytes());
        assert_eq!(elsewhere, format!("nqn:{serial}").as_bytes());
    }
}
