//! Fits text and tables to a width, without breaking a word.

use console::{Term, measure_text_width};

use crate::base::text::printable;

/// The width of a terminal that does not tell its own.
pub const STANDARD_COLUMNS: usize = 80;
/// Text is not wrapped more narrowly than this.
const LEAST_COLUMNS: usize = 30;
const GAP: usize = 2;

/// How wide lines may be. A file or a pipe gets whole lines, unless `COLUMNS` is set.
pub fn columns(stream: &Term) -> usize {
    let stated = || std::env::var("COLUMNS").ok()?.parse().ok().filter(|&columns| columns > 0);
    let usual = if stream.is_term() { STANDARD_COLUMNS } else { usize::MAX };
    stream.size_checked().map(|(_, columns)| columns.into()).or_else(stated).unwrap_or(usual)
}

/// `text` after `lead`, with further lines indented as far.
pub fn hanging(lead: &str, text: &str, columns: usize) -> Vec<String> {
    let (text, indent) = (printable(text), measure_text_width(lead));
    let room = columns.saturating_sub(indent).max(LEAST_COLUMNS);
    let (mut lines, mut line, mut used) = (Vec::new(), lead.to_owned(), 0);
    for word in text.split_inclusive(' ') {
        if used > 0 && used + measure_text_width(word.trim_end()) > room {
            lines.push(line.trim_end().to_owned());
            (line, used) = (" ".repeat(indent), 0);
        }
        line.push_str(word);
        used += measure_text_width(word);
    }
    lines.push(line.trim_end().to_owned());
    lines
}

/// Paragraphs beside a label.
pub fn labelled(
    label: &str,
    texts: impl IntoIterator<Item = String>,
    columns: usize,
) -> Vec<String> {
    let labels = std::iter::once(label).chain(std::iter::repeat(""));
    let paragraph =
        |(text, label): (String, _)| hanging(&format!("  {label:<10} "), &text, columns);
    texts.into_iter().zip(labels).flat_map(paragraph).collect()
}

/// Rows in aligned columns.
pub fn aligned(rows: &[Vec<String>]) -> Vec<String> {
    let measured = |cell: &String| {
        let text = printable(cell);
        (if text.is_ascii() { text.len() } else { measure_text_width(&text) }, text)
    };
    let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(measured).collect()).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        widths.iter_mut().zip(row).for_each(|(widest, (width, _))| *widest = *width.max(widest));
    }
    let join = |row: &Vec<(usize, String)>| {
        let mut line = String::new();
        for ((width, text), widest) in row.iter().zip(&widths) {
            line.push_str(text);
            line.extend(std::iter::repeat_n(' ', widest - width + GAP));
        }
        line.truncate(line.trim_end().len());
        line
    };
    rows.iter().map(join).collect()
}

/// A table under its heading, as the lines of each row. The cells of columns that do not fit go
/// below their row.
pub fn fitted(heading: &[&str], rows: &[Vec<String>], columns: usize) -> Vec<String> {
    let heading: Vec<_> = heading.iter().map(|&title| title.to_owned()).collect();
    let leading = |count: usize| {
        let rows = std::iter::once(&heading).chain(rows).map(|row| row[..count].to_vec());
        aligned(&rows.collect::<Vec<_>>())
    };
    let fits = |&count: &usize| leading(count).iter().all(|it| measure_text_width(it) <= columns);
    let count = (1..=heading.len()).rev().find(fits).unwrap_or(1);
    let mut table = leading(count).into_iter();
    let mut lines: Vec<_> = table.next().into_iter().collect();
    for (line, row) in table.zip(rows) {
        lines.push(line);
        let rest: Vec<_> = (heading.iter().zip(row).skip(count))
            .filter(|(_, cell)| !cell.is_empty())
            .map(|(title, cell)| format!("{}: {cell}", title.to_lowercase()))
            .collect();
        if !rest.is_empty() {
            lines.extend(hanging("    ", &rest.join("; "), columns));
        }
    }
    lines
}

/// For a screen that would cut a long word off: what does not fit goes on in the next line.
pub fn broken(lines: Vec<String>, columns: usize) -> Vec<String> {
    let mut pieces = Vec::new();
    for line in lines {
        let (mut piece, mut used) = (String::new(), 0);
        for c in line.trim_end().chars() {
            let width =
                if c.is_ascii() { 1 } else { measure_text_width(c.encode_utf8(&mut [0; 4])) };
            if used > 0 && used + width > columns {
                pieces.push(std::mem::take(&mut piece));
                used = 0;
            }
            piece.push(c);
            used += width;
        }
        pieces.push(piece);
    }
    pieces
}

/// `text` in at most `width` columns. It keeps its end, where names and serials differ.
pub fn shortened(text: &str, width: usize) -> String {
    let text = printable(text);
    if measure_text_width(&text) <= width {
        return text;
    }
    let tails = text.char_indices().rev().map(|(at, _)| &text[at..]);
    let tail = tails.take(4 * width).take_while(|tail| measure_text_width(tail) < width).last();
    format!("~{}", tail.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_that_do_not_fit_go_below_their_row_in_whole_words() {
        let why = "Residue remains in 3,000 sectors, the first at LBA 40,000.";
        let rows =
            [["東京", "failed", why], ["b", "passed", ""]].map(|row| row.map(Into::into).into());
        let lines = fitted(&["DISK", "RESULT", "WHY"], &rows, 40);
        let wanted = [
            "DISK  RESULT",
            "東京  failed",
            "    why: Residue remains in 3,000",
            "    sectors, the first at LBA 40,000.",
            "b     passed",
        ];
        assert_eq!(lines, wanted);
        assert_eq!(fitted(&["DISK", "RESULT", "WHY"], &rows, 80).len(), 3);
    }

    #[test]
    fn a_word_that_is_wider_than_the_screen_loses_nothing() {
        let lines = ["/a/東京/b", "", "four"].map(String::from).into();
        assert_eq!(broken(lines, 4), ["/a/", "東京", "/b", "", "four"]);
    }

    #[test]
    fn a_shortened_name_keeps_its_end() {
        assert_eq!(
            [shortened("/dev/sda", 8), shortened("/dev/nvme0n1", 8)],
            ["/dev/sda", "~nvme0n1"]
        );
    }
}
