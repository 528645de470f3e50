//! The certificate as one HTML file that loads nothing and runs nothing.

use super::map::{Map, Patch};
use super::sheet::{Signatory, heading};
use super::{Colour, Sheet};
use crate::base::text::printable;

pub fn html(sheet: &Sheet) -> String {
    let Sheet { title, banner, .. } = sheet;
    let (first, second) = sheet.record.split_at(sheet.record.len().div_ceil(2));
    let record = if first.is_empty() { String::new() } else { pair([facts(first), facts(second)]) };
    let notes = sheet.notes.as_ref().map_or_else(String::new, |notes| {
        let lines: Vec<_> = notes.lines().map(text).collect();
        format!("<dl><dt>Notes</dt><dd>{}</dd></dl>", lines.join("<br>"))
    });
    let coverage =
        format!("<p>{}</p>{}{}", text(&sheet.coverage), map(&sheet.map), facts(&sheet.findings));
    let evidence = format!(
        "<div class=\"evidence\">{}</div><p class=\"advice\">{}</p>",
        facts(&sheet.evidence),
        text(Sheet::ADVICE)
    );
    [
        head(sheet),
        format!("<body>\n<header><h1>{title}</h1><p>{}</p></header>", text(&sheet.issuer)),
        format!(
            "<p class=\"banner\"><strong>{}</strong> {}</p>",
            banner.headline,
            text(&banner.summary)
        ),
        section(heading::REASONS, &list(&sheet.reasons)),
        pair([
            section(heading::DRIVE, &facts(&sheet.drive)),
            section(heading::METHOD, &facts(&sheet.method)),
        ]),
        section(heading::COVERAGE, &coverage),
        section(heading::LIMITS, &list(&sheet.limits)),
        section(heading::RECORD, &(record + &notes)),
        section(heading::EVIDENCE, &evidence),
        pair(sheet.signatories.each_ref().map(signatory)),
        format!("<footer>{}</footer>\n</body>\n</html>\n", text(&sheet.footer)),
    ]
    .join("\n")
}

fn head(sheet: &Sheet) -> String {
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{}</title>
<style>
:root {{ --tone: {}; --ink: {}; --muted: {}; --rule: {}; }}
{}</style>
</head>"#,
        escaped(&sheet.footer),
        sheet.banner.colour,
        Colour::INK,
        Colour::MUTED,
        Colour::RULE,
        include_str!("style.css")
    )
}

fn escaped(raw: &str) -> String {
    printable(raw).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Element content, isolated so that a right-to-left name cannot reorder its neighbours.
fn text(raw: &str) -> String {
    format!("<bdi>{}</bdi>", escaped(raw))
}

fn section(heading: &str, body: &str) -> String {
    wrapped(&format!("<section><h2>{heading}</h2>"), body, "</section>")
}

/// Nothing at all if `body` is empty.
fn wrapped(open: &str, body: &str, close: &str) -> String {
    if body.is_empty() { String::new() } else { format!("{open}\n{body}{close}") }
}

fn pair([left, right]: [String; 2]) -> String {
    format!("<div class=\"pair\">{left}{right}</div>")
}

fn facts(facts: &[(&str, String)]) -> String {
    let row = |(label, value): &(_, String)| format!("<dt>{label}</dt><dd>{}</dd>\n", text(value));
    wrapped("<dl>", &facts.iter().map(row).collect::<String>(), "</dl>")
}

fn list(items: &[String]) -> String {
    let items: String = items.iter().map(|item| format!("<li>{}</li>\n", text(item))).collect();
    wrapped("<ul>", &items, "</ul>")
}

fn map(map: &Map) -> String {
    let rectangle = |Patch { x, y, colour }: &Patch| {
        let (width, height) = (x.end - x.start, y.end - y.start);
        format!(
            r#"<rect x="{:.4}" y="{:.2}" width="{width:.4}" height="{height:.2}" fill="{colour}"/>"#,
            x.start, y.start
        )
    };
    let key = |(colour, label): &(Colour, &str)| {
        format!(r#"<span><i style="background:{colour}"></i>{label}</span>"#)
    };
    format!(
        r#"<figure>
<svg viewBox="0 0 1 1" preserveAspectRatio="none" role="img" aria-label="Map of the disk">{}</svg>
<figcaption><span>{}</span><span>{}</span></figcaption>
</figure>
<p class="legend">{}</p>"#,
        map.patches.iter().map(rectangle).collect::<String>(),
        map.ends[0],
        map.ends[1],
        map.legend.iter().map(key).collect::<String>()
    )
}

fn signatory(Signatory { role, details }: &Signatory) -> String {
    format!(
        r#"<section class="signatory"><h2>{role}</h2><p>{}</p>
<div class="line"><span>Signature</span><span>Date</span></div></section>"#,
        text(details)
    )
}
