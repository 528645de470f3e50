//! One cell, without what a spreadsheet wraps around it, and the harm that one does to it.

/// What a spreadsheet saves in place of a value that it could not work out.
const FORMULA_ERRORS: [&str; 7] =
    ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"];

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

/// Whether the cell holds an error of the spreadsheet's, such as `#REF!`.
pub fn is_formula_error(cell: &str) -> bool {
    FORMULA_ERRORS.contains(&cell) || cell.len() > 3 && cell.bytes().all(|byte| byte == b'#')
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
