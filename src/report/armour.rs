//! Mends the text form of a signature or a key after a trip through e-mail.

use zeroize::Zeroizing;

/// As OpenSSH writes it.
const LINE_LENGTH: usize = 70;

/// `text` with its Base64 in whole lines again, whatever spaces and line breaks it gained or lost.
/// Text that is not one block with this `label` stays as it is, for the parser to name the fault.
pub fn tidy(text: &str, label: &str) -> Zeroizing<String> {
    let is_blank = |c: char| matches!(c, ' ' | '\t' | '\r' | '\n' | '\u{A0}');
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let squeezed = |text: &str| Zeroizing::new(text.replace(is_blank, ""));
    let whole = squeezed(text);
    let body = whole.strip_prefix(&*squeezed(&begin));
    let Some(body) = body.and_then(|rest| rest.strip_suffix(&*squeezed(&end))) else {
        return Zeroizing::new(text.into());
    };
    // Room for it all, so that no copy of a key is left behind by growing.
    let mut tidied = Zeroizing::new(String::with_capacity(2 * whole.len()));
    tidied.push_str(&begin);
    for (index, c) in body.chars().enumerate() {
        if index % LINE_LENGTH == 0 {
            tidied.push('\n');
        }
        tidied.push(c);
    }
    tidied.extend(["\n", &end, "\n"]);
    tidied
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn what_mail_does_to_lines_is_undone() {
        let signed = example::signed(example::passed());
        for line_end in ["\n", " \n", "\n\n", "\r\n\u{A0}\t", " ", ""] {
            let mailed = signed.signature().replace('\n', line_end);
            assert_eq!(*tidy(&mailed, "SSH SIGNATURE"), signed.signature());
        }
    }
}
