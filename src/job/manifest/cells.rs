//! One cell, without what a spreadsheet wraps around it, and the harm that one does to it.

/// The errors that are a bare word after the `#`. Most are translations of `#N/A`.
const BARE_ERRORS: [&str; 7] =
    ["NV", "YOK", "HIÁNYZIK", "NEDOSTUPNÝ", "NENÍ_K_DISPOZICI", "NEDOSTUPNÉ", "GETTING_DATA"];
/// Stands for a formula that was saved without its result. It has the shape of an error.
pub const UNCALCULATED: &str = "#UNCALCULATED!";
/// LibreOffice gives some errors as a number after one of these.
const NUMBERED_ERRORS: [&str; 2] = ["Err:", "Fehler:"];
/// What people put before a line to take it out.
const COMMENT_MARKS: [&str; 4] = ["#", "＃", "//", ";"];

/// The text that the person meant. `="007"` and `'007` are how people keep leading zeros.
pub fn clean(cell: &str) -> &str {
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{200B}' | '\u{FEFF}');
    let cell = cell.trim_matches(is_blank);
    let as_formula = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    let as_text = cell.strip_prefix('\'').filter(|rest| is_digits(rest));
    as_formula.filter(|text| !text.contains('"')).or(as_text).map_or(cell, str::trim)
}

/// Drops the spaces that people type before a cell's opening quote, where CSV allows none.
pub fn tighten_quotes(table: &str, separator: u8) -> String {
    let starts_cell =
        |before: &str| before.is_empty() || before.ends_with(['\n', separator.into()]);
    let mut tight = String::with_capacity(table.len());
    let mut quoted = false;
    let mut characters = table.chars().peekable();
    while let Some(c) = characters.next() {
        match c {
            // Two quotes stand for one.
            '"' if quoted && characters.next_if_eq(&'"').is_some() => tight.push('"'),
            '"' if quoted => quoted = false,
            '"' if starts_cell(tight.trim_end_matches(' ')) => {
                tight.truncate(tight.trim_end_matches(' ').len());
                quoted = true;
            }
            _ => {}
        }
        tight.push(c);
    }
    tight
}

/// Whether the cell holds an error of the spreadsheet's, such as `#REF!`. Each language has its
/// own words for them, so this goes by their shape.
pub fn is_formula_error(cell: &str) -> bool {
    let Some(word) = cell.strip_prefix('#') else {
        let number = NUMBERED_ERRORS.iter().find_map(|lead| cell.strip_prefix(lead));
        return number.is_some_and(|number| number.len() == 3 && is_digits(number));
    };
    let is_capitals = |text: &str| {
        text.contains(char::is_alphabetic)
            && !text.contains(|c: char| c.is_lowercase() || c.is_whitespace())
    };
    let is_initial = |text: &str| text.chars().count() == 1 && is_capitals(text);
    is_capitals(word) && word.ends_with(['!', '?'])
        || word.split_once('/').is_some_and(|(one, other)| is_initial(one) && is_initial(other))
        || BARE_ERRORS.contains(&word)
        || word.len() > 2 && word.bytes().all(|byte| byte == b'#')
}

/// What follows the comment mark, if the cell starts with one.
pub fn after_comment_mark(cell: &str) -> Option<&str> {
    let mark = COMMENT_MARKS.into_iter().find(|mark| cell.starts_with(mark))?;
    (!is_formula_error(cell)).then(|| cell.trim_start_matches(|c| mark.contains(c)))
}

/// Whether a cell, as it was read, is all that lay between two ditto marks. CSV takes those for a
/// pair of quotes.
pub fn lies_between_ditto_marks(cell: &str, separator: char) -> bool {
    let cell = cell.trim_matches(' ');
    cell.starts_with(['\n', separator])
        && cell.contains(separator)
        && (cell.contains('\n') || cell.ends_with(separator))
}

/// Whether a long number was cut down to a form such as `1.23E+11`, which loses its digits.
pub fn is_rounded_number(cell: &str) -> bool {
    let Some((mantissa, exponent)) = cell.split_once(['E', 'e']) else { return false };
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, "0"));
    // Without its sign or its point, 1E10 could be a real serial.
    let exponent = exponent.strip_prefix('+').or((whole != mantissa).then_some(exponent));
    whole.len() == 1
        && [whole, fraction].into_iter().all(is_digits)
        && exponent.is_some_and(is_digits)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
