//! The certificate as one HTML file that loads nothing and runs nothing.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::colour::Colour;
use super::map::{Map, Patch};
use super::part::{Block, Columns, Part, Row, Section, Signatory, TableRow};
use super::{Paper, Sheet, Stationery};
use crate::base::text::printable_on_paper;

pub fn html(sheet: &Sheet, stationery: &Stationery) -> String {
    let title = sheet.parts.first().map_or("", |part| &part.footer);
    let parts: String = sheet.parts.iter().map(part).collect();
    format!("{}\n<body>\n{parts}</body>\n</html>\n", head(title, stationery))
}

fn part(Part { title, issuer, banner, rows, signatories, footer }: &Part) -> String {
    let row = |row: &Row| match row {
        Row::Whole(whole) => section(whole),
        Row::Halves(left, right) => pair([section(left), section(right)]),
    };
    [
        format!("<article style=\"--tone: {}\">", banner.colour),
        format!("<header><h1>{title}</h1><p>{}</p></header>", text(issuer)),
        format!(
            "<p class=\"banner\"><strong>{}</strong> {}</p>",
            escaped(&banner.headline),
            text(&banner.summary)
        ),
        rows.iter().map(row).collect(),
        pair(signatories.each_ref().map(signatory)),
        format!("<footer>{}</footer>\n</article>\n", text(footer)),
    ]
    .join("\n")
}

fn section(Section { heading, blocks }: &Section) -> String {
    let body: String = blocks.iter().map(block).collect();
    wrapped(&format!("<section><h2>{heading}</h2>"), &body, "</section>\n")
}

fn block(block: &Block) -> String {
    match block {
        Block::Text(words) => format!("<p>{}</p>", text(words)),
        Block::Aside(words) => format!("<p class=\"advice\">{}</p>", text(words)),
        Block::List(items) => list(items),
        Block::Facts(all) => facts(all),
        Block::FactsInTwoColumns(all) if all.is_empty() => String::new(),
        Block::FactsInTwoColumns(all) => {
            let (first, second) = all.split_at(all.len().div_ceil(2));
            pair([facts(first), facts(second)])
        }
        Block::Digests(all) => format!("<div class=\"evidence\">{}</div>", facts(all)),
        Block::Notes(notes) => format!("<dl><dt>Notes</dt><dd>{}</dd></dl>", lines(notes.lines())),
        Block::Map(areas) => map(areas),
        Block::Commands(commands) => {
            let commands: Vec<_> = commands.iter().map(|command| escaped(command)).collect();
            format!(
                "<p class=\"advice\">Ask the issuer for the signed files, and save them under \
                 these names.</p><pre>{}</pre>",
                commands.join("\n")
            )
        }
        Block::Table(columns, rows) => table(columns, rows),
    }
}

fn head(title: &str, Stationery { logo, paper }: &Stationery) -> String {
    let pictures = if logo.is_some() { "; img-src data:" } else { "" };
    // In the style, so that a batch holds the picture once.
    let logo = logo.as_ref().map(|logo| {
        let url =
            format!("data:image/{};base64,{}", logo.kind(), BASE64_STANDARD.encode(&*logo.bytes));
        format!(
            "header {{ align-items: center; }}\nheader::after {{ content: ''; width: 13em; \
             height: 4em; background: url({url}) right / contain no-repeat; }}\n"
        )
    });
    let logo = logo.unwrap_or_default();
    let paper = match paper {
        Paper::A4 => "A4",
        Paper::Letter => "letter",
    };
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'{pictures}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{}</title>
<style>
:root {{ --ink: {}; --muted: {}; --rule: {}; }}
{}@page {{ size: {paper}; }}
{logo}</style>
</head>"#,
        escaped(title),
        Colour::INK,
        Colour::MUTED,
        Colour::RULE,
        include_str!("style.css")
    )
}

fn escaped(raw: &str) -> String {
    printable_on_paper(raw).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Element content, isolated so that a right-to-left name cannot reorder its neighbours.
fn text(raw: &str) -> String {
    format!("<bdi>{}</bdi>", escaped(raw))
}

fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    lines.into_iter().map(|line| text(line.as_ref())).collect::<Vec<_>>().join("<br>")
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

fn table(columns: &Columns, rows: &[TableRow]) -> String {
    let heading = |(name, share): (&str, f32)| {
        format!("<th style=\"width:{:.0}%\">{name}</th>", 100.0 * share)
    };
    let row = |TableRow { cells: [cells @ .., verdict], colour }: &TableRow| {
        let cells: String = cells.iter().map(|cell| format!("<td>{}</td>", lines(cell))).collect();
        format!("<tr>{cells}<td style=\"color:{colour}\"><b>{}</b></td></tr>\n", lines(verdict))
    };
    format!(
        "<table><thead><tr>{}</tr></thead><tbody>\n{}</tbody></table>",
        columns.map(heading).concat(),
        rows.iter().map(row).collect::<String>()
    )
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
        details.iter().map(|detail| text(detail)).collect::<Vec<_>>().join(" · ")
    )
}
