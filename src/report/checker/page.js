// Takes the reader's files, and shows the findings. Text reaches the page only through `element`.

const MAX_ROWS = 200;
const MAX_SHOWN_BYTES = 256 * 1024;

/**
 * Spells out what could hide or reorder text, as a certificate does. Joiners shape letters, and stay.
 * @param {string} text
 */
function printable(text) {
  return text.replace(/(?!\u200c|\u200d)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (c) => {
    const code = (c.codePointAt(0) ?? 0).toString(16);
    return code.length <= 2 ? `\\x${code.padStart(2, "0")}` : `[U+${code.toUpperCase().padStart(4, "0")}]`;
  });
}

/** @param {string} tag @param {(Node | string)[]} children */
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return made;
}

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** Isolated, so that a right-to-left name cannot reorder its neighbours. @param {string} text */
const isolated = (text) => element("bdi", text);
/** @param {string[]} sentences */
const paragraphs = (sentences) =>
  sentences
    .filter(Boolean)
    .slice(0, MAX_ROWS)
    .map((it) => element("p", isolated(it)));

/**
 * Its contents are made when it is first opened, since a batch has many.
 * @param {Node} summary
 * @param {() => Node[]} contents
 */
function disclosure(summary, contents) {
  const details = element("details", summary);
  details.addEventListener("toggle", () => details.append(...contents()), { once: true });
  return details;
}

/** @param {Finding} finding */
function detailsOf({ sections = [], signed }) {
  const nodes = sections.flatMap(({ title, facts = [], items = [] }) => {
    const rows = facts.flatMap(([name, value]) =>
      value
        ? [element("dt", name), element("dd", ...value.split(/\r?\n/).map((it) => element("div", isolated(it))))]
        : [],
    );
    const points = items
      .filter(Boolean)
      .slice(0, MAX_REPORTS)
      .map((it) => element("li", isolated(it)));
    return rows.length + points.length > 0
      ? [element("h3", title), rows.length > 0 ? element("dl", ...rows) : element("ul", ...points)]
      : [];
  });
  return !signed
    ? nodes
    : nodes.concat(
        disclosure(element("summary", "The signed text"), () => {
          const text = new TextDecoder().decode(signed.subarray(0, MAX_SHOWN_BYTES));
          const shown = element("pre");
          shown.textContent =
            text.split("\n").map(printable).join("\n") +
            (signed.length > MAX_SHOWN_BYTES ? "\n[The rest is too long to show.]" : "");
          return [shown];
        }),
      );
}

/** @param {HTMLElement} node @param {Finding} finding */
function marked(node, { tone, signed }) {
  Object.assign(node.dataset, { tone, signature: signed ? "intact" : "none" });
  return node;
}

/** @param {Finding} finding */
function rowOf(finding) {
  const summary = element("summary", isolated(finding.subject || "No serial"), element("strong", finding.headline));
  return marked(
    disclosure(summary, () => [...paragraphs(finding.summary), ...detailsOf(finding)]),
    finding,
  );
}

/** Lists the rows that the search finds. @param {Finding[]} rows */
function showRows(rows) {
  // Labels print serials with and without these.
  const plain = (/** @type {string | null} */ name) => folded(name ?? "").replace(/[\s_-]/g, "");
  const wanted = plain(byId("serial").value);
  const partly = wanted ? rows.filter((row) => row.names?.some((it) => plain(it).includes(wanted))) : rows;
  const exactly = wanted ? partly.filter((row) => row.names?.some((it) => plain(it) === wanted)) : [];
  const found = exactly.length > 0 ? exactly : partly;
  const answer = !wanted
    ? "Open a line for its details and its limits."
    : exactly.length > 0
      ? `Found in ${counted(found.length, "record")}.`
      : found.length > 0
        ? `No exact match. It is part of a serial or tag in ${counted(found.length, "record")}.`
        : "Not found. Nothing that could be checked here covers that drive.";
  byId("found").textContent =
    answer + (found.length > MAX_ROWS ? ` The first ${MAX_ROWS} of ${found.length} are listed, worst first.` : "");
  byId("rows").replaceChildren(...found.slice(0, MAX_ROWS).map(rowOf));
}

/** @param {Finding[]} findings @returns {Finding} */
function overall(findings) {
  const tone = worstOf(findings.map((it) => it.tone));
  const all = findings.length;
  const failed = findings.filter((it) => it.tone === "red" && it.signed).length;
  const others = findings.filter((it) => !isSuccess(it)).length - failed;
  let headline = `All ${all} records check out`;
  if (failed > 0) headline = `${failed} of ${all} failed${others > 0 ? `, and ${others} more did not check out` : ""}`;
  else if (others > 0) headline = `${others} of ${all} ${tone === "red" ? "cannot be relied on" : "not confirmed"}`;
  return { tone, headline, subject: "", summary: tally(findings) };
}

/** @param {Finding[]} findings @param {boolean} isFromPdf */
function show(findings, isFromPdf) {
  const lead = findings.length === 1 ? findings[0] : overall(findings);
  const rows = worstFirst(findings.flatMap((it) => [...(it === lead ? [] : [it]), ...(it.drives ?? [])]));
  const signers = [...new Set(findings.map((it) => it.signer))].join("” and “");
  const assurance = isSuccess(lead)
    ? [element("p", "What was signed is unchanged. This page trusts its signer as “", isolated(signers), "”.")]
    : [];
  const subject = lead.subject ? [element("p", element("b", isolated(lead.subject)))] : [];
  marked(byId("banner"), lead).replaceChildren(
    element("h2", lead.headline),
    ...subject,
    ...paragraphs(lead.summary),
    ...assurance,
  );
  byId("compare").hidden = !(isFromPdf && findings.some((it) => it.signed));
  byId("batch").hidden = rows.length === 0;
  byId("serial").value = "";
  byId("serial").oninput = () => showRows(rows);
  showRows(rows);
  byId("details").replaceChildren(...detailsOf(lead));
  byId("result").hidden = false;
  byId("banner").focus();
}

/** A signature as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. @param {Bytes} bytes */
function signatureText(bytes) {
  const encoding =
    bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

/** @param {Blob} file */
const bytesOf = async (file) => new Uint8Array(await file.arrayBuffer());

/** Tells files apart by their start, so that a huge one is never read. @param {File} file */
async function classify(file) {
  const head = await bytesOf(file.slice(0, 4 * HEAD_BYTES)).catch(() => null);
  const text = head ? signatureText(head) : "";
  const kind = !head
    ? "unreadable"
    : startsWith(head, "%PDF-")
      ? "pdf"
      : kindOf(head) === "note"
        ? "note"
        : /^\s*\{[^]*"nullproof\./.test(text) || kindOf(head)
          ? "document"
          : /^\s*-----BEGIN\s*SSH\s*SIG/.test(text) || /\.sig$/i.test(file.name)
            ? "signature"
            : "other";
  return { file, kind, most: kind === "pdf" ? MAX_PDF_BYTES : kind === "document" && head ? maxBytesOf(head) : MIB };
}

/** @typedef {Awaited<ReturnType<typeof classify>> & { signature?: Given }} Given */

/**
 * Gives each document its signature, and leaves out the signatures and timestamps that belong to one.
 * @param {Given[]} files
 */
function paired(files) {
  const signatures = new Map(files.filter((it) => it.kind === "signature").map((it) => [it.file.name, it]));
  /** @type {Given[]} */
  const all = files
    .filter((it) => it.kind !== "signature")
    .map((it) => {
      const signature = it.kind === "pdf" ? undefined : signatures.get(`${it.file.name}.sig`);
      return signature ? { ...it, kind: "document", most: Math.max(it.most, 4 * MIB), signature } : { ...it };
    });
  const used = new Set(all.map((it) => it.signature));
  const spare = files.filter((it) => it.kind === "signature" && !used.has(it));
  const unsigned = all.filter((it) => it.kind === "document" && !it.signature);
  // A download may have renamed one of the two.
  if (unsigned.length === 1 && spare.length === 1) unsigned[0].signature = spare.pop();
  const tokens = new Set(all.filter((it) => it.kind === "document").map((it) => `${it.file.name}.tsr`));
  return all.filter((it) => it.kind !== "other" || !tokens.has(it.file.name)).concat(spare);
}

/** @param {Given} given @returns {Promise<Finding[]>} */
async function checkFile({ file, kind, most, signature }) {
  const cannot = (/** @type {string} */ headline, /** @type {string} */ advice) =>
    new Unusable("amber", headline, advice);
  demand(kind !== "unreadable");
  if (file.size === 0) throw cannot("This file is empty", "It may not have been saved in full. Get it again.");
  if (kind === "other") {
    throw cannot(
      "This is not a file that can be checked",
      "Choose a PDF certificate or account, or a .json report with its .json.sig. " +
        "Web pages, spreadsheets and pictures carry no signature. Unpack a ZIP archive first.",
    );
  }
  if (file.size > most)
    throw cannot(
      "This file is too large",
      `nullproof writes none of its kind over ${most / MIB} MiB, so it was not read.`,
    );
  if (kind === "signature")
    throw cannot("Now add the signed file", "This is only a signature. Add the .json file of the same name.");
  if (kind === "pdf") return checkPdf(file.name, await bytesOf(file));
  if (kind === "note") return [describeNote(await bytesOf(file))];
  if (!signature)
    throw cannot(
      "Now add its signature",
      "Add the file of the same name that ends in .sig. Without it, anyone could have written this one.",
    );
  const armoured = signature.file.size > signature.most ? "" : signatureText(await bytesOf(signature.file));
  return [judge(await openDocument({ bytes: await bytesOf(file), signature: armoured }))];
}

/** The files on show, and the number of the latest choice. */
const current = { files: /** @type {Given[]} */ ([]), turn: 0 };

/** @param {File[]} chosen */
async function checkFiles(chosen) {
  if (chosen.length === 0) return;
  const turn = ++current.turn;
  byId("result").hidden = true;
  byId("status").textContent = "Checking…";
  const added = await Promise.all(chosen.map(classify));
  const both = [...current.files, ...added];
  if (turn !== current.turn) return;
  // New files replace the old ones, unless they bring the half that one of those lacked.
  const halves = (/** @type {Given[]} */ files) =>
    paired(files).filter((it) => it.kind === "signature" || (it.kind === "document" && !it.signature)).length;
  const files = (current.files = halves(both) < halves(current.files) && halves(added) > 0 ? both : added);
  const findings = [];
  for (const given of paired(files)) {
    findings.push(...(await checkFile(given).catch((error) => [describeError(given.file.name, error)])));
    if (turn !== current.turn) return;
  }
  byId("status").textContent =
    files.length > 3 ? counted(files.length, "file") : printable(files.map((it) => it.file.name).join(", "));
  // A report that came both alone and in its PDF counts once.
  const distinct = new Map(findings.map((it) => [it.digest && !it.drives ? it.digest + it.headline : it, it]));
  show(
    [...distinct.values()],
    files.some((it) => it.kind === "pdf"),
  );
}

/** @param {SignersLine} line */
function trustedLine({ principals, fingerprint, authority, valid_after, valid_before }) {
  const since = (/** @type {string} */ word, /** @type {number | null} */ seconds) =>
    seconds === null ? "" : `, ${word} ${shownTime(new Date(seconds * 1000).toJSON())}`;
  const terms = `${authority ? ", if certified by this key" : ""}${since("from", valid_after)}${since("until", valid_before)}`;
  return element("li", element("b", isolated(principals)), terms, element("code", fingerprint));
}

byId("tool").textContent = SETTINGS.tool;
byId("trusted").replaceChildren(...SETTINGS.signers.map(trustedLine));
byId("nobody").hidden = SETTINGS.signers.length > 0;
byId("status").textContent = "";
byId("files").addEventListener("change", () => {
  const chosen = [...(byId("files").files ?? [])];
  // Otherwise choosing the same file again would do nothing.
  byId("files").value = "";
  checkFiles(chosen);
});
// Left alone, a browser opens a dropped file in place of this page.
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  event.preventDefault();
  checkFiles([...(event.dataTransfer?.files ?? [])]);
});
