// The signed documents inside a PDF, found as src/report/render/attachments.rs finds them.

/** @typedef {{ bytes: Bytes, signature?: string }} Attached */

const MAX_PDF_BYTES = 256 * MIB;
const MAX_UNPACKED_BYTES = 512 * MIB;
const MAX_REPORTS = 1000;
/** The field `schema` comes first, and lies within this many bytes. */
const HEAD_BYTES = 64;

/** What a file that starts so claims to be, such as `report`. @param {Bytes} bytes */
const kindOf = (bytes) => /"nullproof\.([a-z-]+)\//.exec(ascii(bytes.subarray(0, HEAD_BYTES)))?.[1];
/** @param {Bytes} head */
const maxBytesOf = (head) => (kindOf(head) === "account" ? 192 : 4) * MIB;

/** The dictionary and the data of each stream (ISO 32000-1, section 7.3.8). @param {Bytes} pdf */
function* streams(pdf) {
  for (let at = 0; (at = indexOfText(pdf, "stream", at + 1)) >= 0;) {
    let start = at;
    while ([9, 10, 12, 13, 32].includes(pdf[start - 1])) start--;
    if (!startsWith(pdf, ">>", start - 2)) continue;
    while (start > 0 && !(pdf[start] === 32 && startsWith(pdf, " obj", start))) start--;
    const dictionary = ascii(pdf.subarray(start, at));
    const rest = pdf.subarray(
      at + "stream".length + (["\r\n", "\n"].find((it) => startsWith(pdf, `stream${it}`, at)) ?? "").length,
    );
    let length = parseInt(/\/Length[\t\n\f\r ]*(\d*)/.exec(dictionary)?.[1] ?? "");
    if (!["", "\n", "\r\n"].some((it) => startsWith(rest, `${it}endstream`, length))) {
      // The length is in another object. A report and a signature each end in one newline.
      length = indexOfText(rest, "\nendstream");
      if (length < 0) return;
      if (rest[length - 1] !== 10) length++;
    }
    yield { dictionary, data: rest.subarray(0, length) };
    pdf = rest.subarray(indexOfText(rest, "endstream", length) + "endstream".length);
    at = 0;
  }
}

/**
 * Whether it starts and ends as nullproof writes a PDF. Editors leave other marks, or append their changes.
 * A careful forger does neither, so this can only count against a file.
 * @param {Bytes} pdf
 */
function looksOriginal(pdf) {
  const end = indexOfText(pdf, "\nstartxref");
  const table = /^\nstartxref\n(\d+)\n%%EOF$/.exec(ascii(pdf.subarray(end, end + 64)))?.[1];
  return startsWith(pdf, "\n%\x80\x80\x80\x80\n", "%PDF-1.7".length) && startsWith(pdf, "xref\n", Number(table));
}

/** @param {Bytes} data */
async function inflate(data) {
  // A browser unpacks all that it is given at once, so small pieces are what bounds the memory.
  let at = 0;
  let length = 0;
  const pieces = new ReadableStream({
    pull: (it) => (at < data.length ? it.enqueue(data.slice(at, (at += 8192))) : it.close()),
  });
  const reader = pieces.pipeThrough(new DecompressionStream("deflate")).getReader();
  const parts = [];
  for (let part; (part = (await reader.read()).value);) {
    parts.push(part);
    demand((length += part.length) <= maxBytesOf(parts[0]));
  }
  return concat(parts);
}

/** @param {string} dictionary @param {Bytes} data */
async function unpack(dictionary, data) {
  try {
    demand(dictionary.includes("/FlateDecode") || data.length <= maxBytesOf(data));
    if (!dictionary.includes("/FlateDecode")) return data;
    // Browsers refuse the newline that a guessed length includes.
    return await inflate(data).catch((error) =>
      data.at(-1) === 10 ? inflate(data.subarray(0, -1)) : Promise.reject(error),
    );
  } catch {
    if (!globalThis.DecompressionStream) throw oldBrowser();
    throw new Unusable(
      "red",
      "This PDF is damaged",
      `Something that is attached to it is damaged or too large. ${ASK_AGAIN}`,
    );
  }
}

/** Every attached document with the signature that follows it, and the unsigned notes. @param {Bytes} pdf */
async function attachmentsOf(pdf) {
  const signed = /** @type {Attached[]} */ ([]);
  const notes = [];
  let unpacked = 0;
  let most = MAX_REPORTS;
  for (const { dictionary, data } of streams(pdf)) {
    if (!dictionary.includes("/EmbeddedFile")) continue;
    const bytes = await unpack(dictionary, data);
    const kind = kindOf(bytes);
    const last = signed.at(-1);
    if (kind === "account") most = pdf.length;
    const isLogo = startsWith(bytes, "\x89PNG") || startsWith(bytes, "\xff\xd8\xff");
    if (kind === "note") notes.push(bytes);
    else if (!isLogo && (kind || indexOfText(bytes, "nullproof.report/") >= 0)) signed.push({ bytes });
    else if (last && startsWith(bytes, "-----BEGIN SSH")) last.signature = new TextDecoder().decode(bytes);
    if (Math.max(signed.length, notes.length) > most || (unpacked += bytes.length) > MAX_UNPACKED_BYTES) {
      throw new Unusable(
        "red",
        "This PDF is too large",
        `It has more attached than a certificate can have. ${ASK_AGAIN}`,
      );
    }
  }
  if (signed.length > 0) return { signed, notes };
  throw new Unusable(
    "amber",
    "This PDF holds no signed record",
    "It is not a nullproof certificate, or it was scanned, encrypted or printed to a new PDF. Ask the sender for the original.",
  );
}
