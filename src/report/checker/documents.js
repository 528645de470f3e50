// What each kind of document says, and whether it agrees with itself.

/**
 * What the reader is told about one document or drive.
 * @typedef {object} Finding
 * @property {Tone} tone Only blue and green mean success.
 * @property {string} headline Never holds a user's text.
 * @property {string} subject A serial, or a file's name.
 * @property {string[]} summary
 * @property {Section[]} [sections]
 * @property {(string | null)[]} [names] What a search finds it by.
 * @property {Finding[]} [drives] Those of an account.
 * @property {Bytes} [signed] Only if its signature matches.
 * @property {string} [digest] Of what was signed.
 * @property {string} [signer] Only if the page trusts them.
 * @typedef {{ title: string, facts?: [string, string | null | undefined][], items?: string[] }} Section
 * @typedef {ReturnType<typeof readReport>} RunReport
 * @typedef {ReturnType<typeof readAccount>} Account
 * @typedef {ReturnType<typeof readStatement>} Statement
 * @typedef {ReturnType<typeof readSelftest>} Selftest
 * @typedef {Finding & { faults: string[] }} Claim What a document says, before its signer is judged.
 * @typedef {{ bytes: Bytes, signer: Signer, report?: RunReport, statement?: Statement, account?: Account, selftest?: Selftest }} Opened
 */

/** From worst to best. @type {Tone[]} */
const TONES = ["red", "amber", "blue", "green"];
/** @param {Tone[]} tones */
const worstOf = (tones) => TONES.find((tone) => tones.includes(tone)) ?? "amber";
/** @param {Finding} finding */
const isSuccess = ({ tone }) => tone === "blue" || tone === "green";
/** @param {number} number @param {string} noun */
const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
/** @param {string} text */
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
/** As `folded` in src/base/text.rs. @param {string} name */
const folded = (name) =>
  name.trim().replace(/\s+/g, " ").toLowerCase().toUpperCase().normalize("NFD").replaceAll("I\u0307", "I");

const RFC_3339 = /^\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)$/;

// Each of these gives back a value of its type, and throws at any other.

/** @template T @typedef {(value: unknown) => T} Field */
/** @template T @param {T} value @param {unknown} condition */
function provided(value, condition) {
  demand(condition);
  return value;
}
/** @type {Field<string>} */
const string = (it) => provided(String(it), typeof it === "string" && !/\p{Surrogate}/u.test(it));
/** @type {(least: number, most: number) => Field<string>} */
const sized = (least, most) => (it) =>
  provided(string(it), string(it).length >= least && [...string(it)].length <= most);
/** @type {Field<number>} */
const whole = (it) => provided(Number(it), Number.isInteger(it) && Number(it) >= 0);
/** @type {Field<boolean>} */
const flag = (it) => provided(Boolean(it), typeof it === "boolean");
/** @type {Field<string>} */
const time = (it) => provided(string(it), RFC_3339.test(string(it)) && !Number.isNaN(Date.parse(string(it))));
/** @type {(...words: string[]) => Field<string>} */
const oneOf =
  (...words) =>
  (it) =>
    provided(string(it), words.includes(string(it)));
/** @type {<T>(field: Field<T>) => Field<T | null>} */
const optional = (field) => (it) => (it === undefined || it === null ? null : field(it));
/** For a field that older reports lack. @type {<T>(field: Field<T>, absent: unknown) => Field<T>} */
const newer = (field, absent) => (it) => field(it === undefined ? absent : it);
/** @type {<T>(field: Field<T>) => Field<T[]>} */
const list = (field) => (it) => Array.from(provided(Object(it), Array.isArray(it)), field);
/** @type {<T>(field: Field<T>) => Field<Record<string, T>>} */
const table = (field) => (it) => {
  demand(it instanceof Object && !Array.isArray(it));
  return Object.fromEntries(Object.entries(it).map(([name, value]) => [name, field(value)]));
};
/** @type {<T>(fields: { [Name in keyof T]: Field<T[Name]> }) => Field<T>} */
const object = (fields) => (it) => {
  const values = table((value) => value)(it);
  return Object(Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field(values[name])])));
};

const strings = list(string);
const maybeString = optional(string);
const runs = list(object({ lba: whole, sectors: whole }));
const verdict = oneOf("passed", "failed", "inconclusive");
const category = optional(oneOf("clear", "purge"));
const COMMON = {
  id: string,
  host: string,
  certificate: table(optional(sized(0, 20_000))),
  tool: object({ name: string, version: string, build: maybeString, rules: newer(whole, 1) }),
};

/** Table 1 of src/sanitize: a method's technique, whether it may leave random data, and where it purges. */
const METHODS = /** @type {Record<string, [string, boolean, ...string[]]>} */ ({
  overwrite: ["overwrite", false],
  "luks-keys": ["crypto-erase", false],
  "disk-key": ["crypto-erase", false],
  security: ["firmware-erase", false],
  "format-unit": ["firmware-erase", false],
  "scsi-format": ["firmware-erase", false],
  "nvme-format": ["firmware-erase", true],
  "nvme-format-crypto": ["crypto-erase", true],
  "security-enhanced": ["firmware-erase", true, "spinning"],
  "sanitize-overwrite": ["overwrite", false, "spinning"],
  "sanitize-block": ["block-erase", true, "spinning", "flash"],
  "sanitize-crypto": ["crypto-erase", true, "spinning", "flash"],
});

const readDisk = object({
  kind: oneOf("ata", "block", "image", "nbd"),
  protocol: optional(oneOf("ata", "nvme", "scsi", "mmc")),
  model: string,
  serial: string,
  firmware: string,
  wwn: maybeString,
  usb_serial: maybeString,
  nvme: optional(object({ drive_serial: string })),
  emulated: flag,
  profile: maybeString,
  volume: newer(flag, false),
  rotational: optional(flag),
  unreached: newer(list(object({ kind: string, detail: string })), []),
  sector_size: whole,
  visible_sectors: whole,
  native_sectors: optional(whole),
  factory_sectors: optional(whole),
});
const readReport = object({
  ...COMMON,
  verdict,
  reasons: strings,
  limits: strings,
  started: time,
  finished: time,
  disk: readDisk,
  disk_after: optional(readDisk),
  erase: optional(
    object({
      method: oneOf(...Object.keys(METHODS)),
      performed_by: oneOf("host", "firmware"),
      technique: maybeString,
      category,
      witnesses: object({ planted: whole, survived: whole, examined: optional(whole) }),
      unwritable: newer(runs, []),
      commands: list(object({})),
      key: optional(object({})),
      passes: newer(strings, []),
      gaps: newer(list(object({})), []),
    }),
  ),
  verification: object({
    mode: oneOf("full", "sampled"),
    sample: optional(object({})),
    complete: flag,
    expected: string,
    statement: string,
    sectors_in_scope: whole,
    bytes_in_scope: whole,
    sectors_read: whole,
    blake3: maybeString,
    transcript: maybeString,
    md5: maybeString,
    sha1: maybeString,
    sha256: maybeString,
    residue: runs,
    residue_sectors: whole,
    residue_bytes: whole,
    totals: newer(table(whole), {}),
    map: string,
    patterns: newer(list(object({ sectors: whole })), []),
    unreadable: runs,
    unreadable_sectors: whole,
    uncompared_sectors: newer(whole, 0),
    container: optional(object({ residue_bytes: whole })),
    allocated: optional(object({ unreadable_bytes: whole })),
  }),
});
const readStatement = object({
  ...COMMON,
  states: oneOf("destroyed"),
  observed: (it) => demand(it === false),
  serial: sized(1, 200),
  wwn: maybeString,
  how: sized(1, 1000),
  recorded: time,
});
const readSelftest = object({
  ...COMMON,
  holds: flag,
  finished: time,
  kernel: string,
  program_sha256: maybeString,
  limits: strings,
  cases: list(object({ name: string, expected: string, observed: string, holds: flag })),
});
const readNote = object({
  event: oneOf("refused", "unfinished"),
  serial: string,
  location: string,
  asset_tag: maybeString,
  reasons: newer(strings, []),
});

/** The most pressing comes first. */
const STATES = /** @type {Record<string, [Tone, string]>} */ ({
  failed: ["red", "Failed"],
  unfinished: ["amber", "Unfinished"],
  refused: ["amber", "Refused"],
  "not-seen": ["amber", "Not seen"],
  destroyed: ["blue", "Stated to be destroyed"],
  erased: ["blue", "Erased"],
});
const citations = list(
  object({ id: string, blake3: string, verdict: optional(verdict), signer: string, trusted: flag }),
);
const readAccount = object({
  ...COMMON,
  closed: flag,
  made: string,
  totals: table(whole),
  problems: strings,
  warnings: strings,
  drives: list(
    object({
      serial: string,
      asset_tag: maybeString,
      customer: maybeString,
      model: maybeString,
      wwn: maybeString,
      state: oneOf(...Object.keys(STATES)),
      category,
      why: string,
      since: maybeString,
      listed: optional(flag),
      is_virtual: flag,
      remarks: strings,
      decided_by: maybeString,
      reports: citations,
      statements: citations,
    }),
  ),
});

/** Of two fields with one name, JSON.parse would take the last. @param {Bytes} bytes */
function parseJson(bytes) {
  const text = decode(bytes);
  const value = JSON.parse(text);
  const open = [];
  for (let at = 0, start = 0, end = 0; at < text.length; at++) {
    if (text[at] === '"') {
      for (start = at++; text[at] !== '"'; at++) if (text[at] === "\\") at++;
      end = at + 1;
    } else if (text[at] === "{") open.push(new Set());
    else if (text[at] === "}") open.pop();
    else if (text[at] === ":") {
      const names = open[open.length - 1];
      const name = JSON.parse(text.slice(start, end));
      demand(!names.has(name));
      names.add(name);
    }
  }
  return value;
}

/** Nothing in a document is read until its signature matches. @param {Attached} attached @returns {Promise<Opened>} */
async function openDocument({ bytes, signature }) {
  if (signature === undefined)
    throw new Unusable("red", "The signature is missing", `Anyone could have written this. ${ASK_AGAIN}`);
  const signer = await verifySignature(bytes, signature);
  const kind = kindOf(bytes) ?? "report";
  try {
    const json = parseJson(bytes);
    demand(string(json.schema).startsWith(`nullproof.${kind}/`));
    if (json.schema === "nullproof.report/1") return { bytes, signer, report: readReport(json) };
    if (json.schema === "nullproof.statement/1") return { bytes, signer, statement: readStatement(json) };
    if (json.schema === "nullproof.account/1") return { bytes, signer, account: readAccount(json) };
    if (json.schema === "nullproof.selftest/1") return { bytes, signer, selftest: readSelftest(json) };
  } catch {
    throw new Unusable("red", "Signed, but not a valid record", `nullproof does not write such a file. ${ASK_AGAIN}`);
  }
  throw new Unusable(
    "amber",
    "This page cannot read this format",
    "A later nullproof may have made it. Ask the sender for a new copy of this page.",
  );
}

/** @param {RunReport["disk"]} disk */
const isVirtual = (disk) =>
  disk.emulated || disk.volume || /emulated|qemu|vbox|vmware|virtual/i.test(`${disk.model} ${disk.firmware}`);
/** @param {RunReport["disk"]} disk */
const takesNoCommands = (disk) => !disk.protocol && !disk.emulated && disk.kind !== "ata";
/** @param {RunReport["disk"]} disk */
const keepsOldBlocks = (disk) => disk.unreached.some((part) => part.kind === "old-blocks");
/** @param {[unknown, string][]} rules Each with what is wrong unless it holds. */
const broken = (rules) => rules.filter(([holds]) => !holds).map(([, fault]) => fault);

/** The rules of src/report/consistency.rs, but for those that need the plan of a sample. @param {RunReport} report */
function contradictions(report) {
  const { disk, erase, verification: read } = report;
  const passed = report.verdict === "passed";
  const sum = (/** @type {{ sectors: number }[]} */ all) => all.reduce((total, it) => total + it.sectors, 0);
  /** @type {(all: typeof read.residue, count: number, symbol: string) => boolean} */
  const lists = (all, count, symbol) =>
    all.every((run) => run.lba + run.sectors <= read.sectors_in_scope) &&
    (count > 0 ? sum(all) > 0 && sum(all) <= count : sum(all) === 0 && !read.map.includes(symbol));
  const tried = read.sectors_read + read.unreadable_sectors;
  const isFull = read.mode === "full";
  const isWhole = read.complete && read.unreadable_sectors === 0;
  const totals = Object.values(read.totals).map((sectors) => ({ sectors }));
  const faults = broken([
    [
      isFull && read.complete ? tried === read.sectors_in_scope : tried <= read.sectors_in_scope,
      "It did not read as much as it says.",
    ],
    [
      isFull === !read.sample && Math.ceil(read.bytes_in_scope / disk.sector_size) === read.sectors_in_scope,
      "Its scope is malformed.",
    ],
    [
      (read.transcript !== null) === isWhole &&
        (read.blake3 !== null) === (isWhole && isFull) &&
        (read.blake3 !== null || (read.md5 ?? read.sha1 ?? read.sha256) === null),
      "Its digests do not fit how much it read.",
    ],
    [
      lists(read.residue, read.residue_sectors, "X") &&
        Boolean(read.residue_bytes) === Boolean(read.residue_sectors) &&
        (totals.length === 0 || sum(totals) === read.residue_sectors) &&
        sum(read.patterns) <= (read.totals["uniform-fill"] ?? 0),
      "Its figures for remaining data disagree.",
    ],
    [lists(read.unreadable, read.unreadable_sectors, "?"), "Its figures for unreadable sectors disagree."],
    [/^[-.?X]{200}$/.test(read.map) && /^(random|([0-9a-f]{2})+)$/i.test(read.expected), "Its read-back is malformed."],
    [report.reasons.length + report.limits.length <= 1000, "It holds more text than a run can give."],
  ]);
  if (erase) {
    const {
      method,
      witnesses: { planted, survived, examined },
    } = erase;
    const [technique, , ...purges] = METHODS[method];
    const isKeyErase = method.includes("key");
    const byHost = isKeyErase || method === "overwrite" || disk.emulated;
    const canPurge = !isVirtual(disk) && purges.includes(disk.rotational ? "spinning" : "flash");
    const earned = !passed || keepsOldBlocks(disk) ? null : canPurge ? "purge" : "clear";
    const isOtherTable = report.tool.rules !== 1;
    faults.push(
      ...broken([
        [
          isOtherTable ||
            ((erase.performed_by === "host") === byHost &&
              [null, byHost && !isKeyErase ? "overwrite" : technique].includes(erase.technique)),
          "What it says happened does not fit its method.",
        ],
        [erase.category === earned || (isOtherTable && passed), "Its category is not the one that its run earns."],
        [
          examined === null || (examined <= planted && examined >= (passed ? planted : survived)),
          "Its figures for test sectors disagree.",
        ],
        [
          (erase.commands.length === 0 || !takesNoCommands(disk)) &&
            !erase.key === (method !== "disk-key") &&
            (erase.passes.length === 0 || (method === "overwrite" && (!passed || erase.passes.at(-1) === "00"))),
          "Its details do not fit its erase.",
        ],
      ]),
    );
  }
  if (!passed) return faults;
  const states = [disk, report.disk_after ?? disk];
  const isSized = states.some(
    (it) =>
      (it.native_sectors !== null && it.factory_sectors !== null) || takesNoCommands(it) || it.protocol === "scsi",
  );
  const isCovered = states.every(
    (it) => Math.max(it.factory_sectors ?? it.native_sectors ?? 0, it.visible_sectors, 1) <= read.sectors_in_scope,
  );
  return faults.concat(
    broken([
      [report.reasons.length === 0, "gives reasons against that"],
      [
        !read.residue_sectors && !read.container?.residue_bytes && !erase?.witnesses.survived,
        "records data that remained",
      ],
      [!read.unreadable_sectors && !read.allocated?.unreadable_bytes, "records unreadable sectors"],
      [!read.uncompared_sectors && !erase?.unwritable.length, "records sectors that could not be written or compared"],
      [
        read.complete && read.sectors_read > 0 && (isFull || !erase?.gaps.length),
        "did not read back all that it had to",
      ],
      [erase?.method === "luks-keys" || (isSized && isCovered), "does not cover the whole disk"],
      [
        read.expected !== "random" || (erase && METHODS[erase.method][1]),
        "found random data, which its method does not leave",
      ],
    ]).map((fault) => `It says passed, but ${fault}.`),
  );
}

/** What sets a pass apart from an erase by a physical drive, in a certificate's words. @param {RunReport} report */
function kindOfPass({ erase, disk }) {
  if (!erase)
    return ["read-back only", "nullproof did not erase this disk. It only read it, and found what was expected."];
  if (erase.method === "luks-keys") {
    return [
      "keys destroyed",
      "Only the keys were erased, and the encrypted data remains. Anyone with a copy of the header or of the volume key can still decrypt it.",
    ];
  }
  if (erase.method === "disk-key")
    return [
      "key destroyed",
      "The image’s key was destroyed. A copy of the key would still open old copies of the image.",
    ];
  if (erase.performed_by === "host" && disk.profile !== null)
    return ["emulated drive", "The computer overwrote a file that imitates a drive. No real drive erased itself."];
  if (erase.performed_by === "host")
    return [
      "host overwrite",
      `The computer overwrote the ${disk.kind === "image" ? "disk image" : "disk"}. This was not a drive’s own erase.`,
    ];
  return isVirtual(disk)
    ? ["virtual drive", "A virtual drive erased itself. The storage behind it was not seen."]
    : ["", "The drive erased itself."];
}

/** The banner of src/report/render/banner.rs. @param {RunReport} report @returns {[Tone, string, ...string[]]} */
function bannerOf(report) {
  const { erase, disk, verification: read } = report;
  if (report.verdict === "failed")
    return ["red", erase ? "The erase failed" : "The read-back failed", "Treat this disk as still holding data."];
  if (report.verdict !== "passed") return ["amber", "Inconclusive", "This disk was not shown to be free of data."];
  const [kind, remark] = kindOfPass(report);
  const percent = Math.floor((10_000 * read.sectors_read) / read.sectors_in_scope) / 100;
  const extent = read.sample ? `Only a sample was read back: ${percent || "under 0.01"}% of the sectors.` : "";
  if (erase && keepsOldBlocks(disk)) {
    return [
      "amber",
      "Old blocks not reached; read-back passed",
      "The old data may remain on the storage beneath this disk, so this erase earns no category. The limits say where.",
      remark,
      extent,
    ];
  }
  const qualifiers = [kind, read.sample && "sampled"].filter(Boolean).join(", ");
  return [kind ? "blue" : "green", qualifiers ? `Passed: ${qualifiers}` : "Passed", remark, extent];
}

/** @param {string | null} time */
const shownTime = (time) => time?.replace(/T([\d:]+)(\.\d+)?Z$/, " $1 UTC");

/** @param {RunReport} report @returns {Claim} */
function describeReport(report) {
  const { disk, erase, verification: read } = report;
  const [tone, headline, ...summary] = bannerOf(report);
  const bytes = (disk.factory_sectors ?? disk.native_sectors ?? disk.visible_sectors) * disk.sector_size;
  const names = [disk.serial, disk.nvme?.drive_serial ?? null, disk.usb_serial, disk.wwn, report.certificate.asset_tag];
  return {
    tone,
    headline,
    summary,
    subject: disk.serial,
    names,
    faults: contradictions(report),
    sections: [
      { title: "Why it did not pass", items: report.reasons },
      {
        title: "The disk",
        facts: [
          ["Serial", disk.serial],
          ["Drive serial", names[1] === disk.serial ? null : names[1]],
          ["Model", disk.model],
          ["Capacity", `${bytes >= 1e9 ? `${+(bytes / 1e9).toFixed(1)} GB, ` : ""}${counted(bytes, "byte")}`],
          [
            "Technique",
            erase
              ? erase.technique && capitalised(erase.technique.replace("-", " "))
              : "None: nullproof did not erase it",
          ],
          ["Method’s name", erase?.method],
          ["Category", erase && (erase.category ? `${capitalised(erase.category)} (NIST SP 800-88)` : "No category")],
          ["Read-back", read.statement],
          ["Finished", shownTime(report.finished)],
          ["Report", report.id],
        ],
      },
      { title: "Limits: what this does not show", items: report.limits },
    ],
  };
}

/** @param {Statement} statement @returns {Claim} */
function describeStatement({ serial, wwn, how, recorded, certificate }) {
  return {
    tone: "blue",
    headline: "Stated to be destroyed",
    subject: serial,
    names: [serial, wwn, certificate.asset_tag],
    summary: ["This is a person’s word. nullproof observed nothing, and erased nothing."],
    faults: [],
    sections: [
      {
        title: "The statement",
        facts: [
          ["Serial", serial],
          ["How", how],
          ["Recorded", shownTime(recorded)],
        ],
      },
    ],
  };
}

/** @param {Selftest} selftest @returns {Claim} */
function describeSelftest({ holds, cases, limits, tool, program_sha256, host, kernel, finished }) {
  const wrong = cases.filter((it) => !it.holds || it.expected !== it.observed);
  const line = (/** @type {typeof cases[0]} */ it) => `${it.name}: expected ${it.expected}, observed ${it.observed}`;
  return {
    tone: holds ? "blue" : "red",
    headline: holds ? "The selftest passed" : "The selftest failed",
    subject: host,
    summary: ["This is a test of the program on one computer. It says nothing about any disk."],
    faults: broken([
      [holds === (cases.length > 0 && wrong.length === 0), "Its result does not follow from its cases."],
    ]),
    sections: [
      { title: "Cases that went wrong", items: wrong.map(line) },
      {
        title: "The selftest",
        facts: [
          ["Program", `${tool.name} ${tool.version} (${tool.build})`],
          ["Its SHA-256", program_sha256],
          ["Computer", host],
          ["Kernel", kernel],
          ["Finished", shownTime(finished)],
        ],
      },
      { title: "Cases", items: cases.map(line) },
      { title: "Limits: what this does not show", items: limits },
    ],
  };
}

/** @param {Account["drives"][0]} drive */
const isOpen = ({ state }) => state !== "erased" && state !== "destroyed";

/**
 * The rules of src/report/account.rs and src/job/check/documents.rs.
 * @param {Account} account
 * @param {Map<string, Opened>} [evidence]
 */
function accountFaults({ drives, totals, closed, problems }, evidence) {
  const settled = drives.filter((it) => !isOpen(it));
  const inState = (/** @type {string} */ state) => drives.filter((it) => it.state === state);
  const hasGround = settled.every(({ state, reports, statements, decided_by }) => {
    const decider = (state === "erased" ? reports : statements).find((it) => it.blake3 === decided_by);
    return decider?.trusted && decider.verdict === (state === "erased" ? "passed" : null);
  });
  const isBorneOut = (/** @type {typeof drives[0]} */ drive) => {
    const { report, statement } = evidence?.get(drive.decided_by ?? "") ?? {};
    if (drive.state === "destroyed")
      return statement && !drive.category && folded(statement.serial) === folded(drive.serial);
    return (
      report?.erase &&
      report.verdict === "passed" &&
      contradictions(report).length === 0 &&
      report.erase.category === drive.category &&
      folded(report.disk.serial) === folded(drive.serial)
    );
  };
  const cited = drives.flatMap((it) => [...it.reports, ...it.statements]);
  return broken([
    [
      Object.keys({ ...STATES, ...totals }).every((it) => totals[it] === (inState(it).length || undefined)),
      "Its totals are not those of its drives.",
    ],
    [
      closed === (drives.length > 0 && settled.length === drives.length && problems.length === 0),
      "Whether it is closed does not follow from its drives.",
    ],
    [hasGround, "A drive is erased or destroyed without a trusted report or statement."],
    [
      !evidence || cited.every((it) => evidence.get(it.blake3)?.signer.fingerprint === it.signer),
      "A record that it cites is not attached.",
    ],
    [
      !evidence || settled.every(isBorneOut),
      "What is attached does not show that each drive was erased or destroyed as it says.",
    ],
  ]);
}

/** @param {Account["drives"][0]} drive @param {RunReport} [report] The one that decided it. @returns {Finding} */
function describeDrive(drive, report) {
  const isErased = drive.state === "erased";
  const lacksCategory = isErased && !drive.category;
  const [tone, state] = STATES[drive.state];
  const [, headline, ...remarks] = isErased && report ? bannerOf(report) : [tone, state];
  return {
    tone: lacksCategory ? "amber" : tone,
    headline: lacksCategory ? "Erased with no category: old data may remain" : headline,
    subject: drive.serial,
    names: [drive.serial, drive.wwn, drive.asset_tag],
    summary: [drive.why, ...remarks, ...drive.remarks],
    sections: [
      {
        title: "The drive",
        facts: [
          ["Serial", drive.serial],
          ["Asset tag", drive.asset_tag],
          ["Customer", drive.customer],
          ["Model", drive.model],
          ["Kind", drive.is_virtual ? "An image or a virtual drive" : null],
          ["Category", drive.category && capitalised(drive.category)],
          ["On the customer’s list", drive.listed === null ? null : drive.listed ? "Yes" : "No"],
          ["Since", shownTime(drive.since)],
        ],
      },
      { title: "Limits: what this does not show", items: report?.limits },
    ],
  };
}

/** @param {Account} account @param {Map<string, Opened>} [evidence] By BLAKE3. Only a PDF has it. @returns {Claim} */
function describeAccount(account, evidence) {
  const drives = account.drives.map((it) => describeDrive(it, evidence?.get(it.decided_by ?? "")?.report));
  const open = account.drives.filter(isOpen).length;
  const all = counted(drives.length, "drive");
  const { failed } = account.totals;
  const uncategorised = account.drives.filter((it) => it.state === "erased" && !it.category).length;
  const strangers = [...(evidence?.values() ?? [])].filter((it) => !trustIn(it.signer).name).length;
  const headline = failed
    ? `${failed} of ${all} failed`
    : open
      ? `${open} of ${all} still open`
      : !account.closed
        ? "Not closed: evidence is lacking"
        : uncategorised
          ? `Old data may remain on ${uncategorised} of ${all}`
          : `${all}, all accounted for`;
  return {
    tone: worstOf([account.closed ? "blue" : "amber", ...drives.map((it) => it.tone)]),
    headline,
    subject: `Account ${account.id}`,
    drives,
    summary: [
      ...tally(drives),
      account.totals.destroyed ? "That a drive was destroyed is a person’s word, which nullproof did not observe." : "",
    ],
    faults: accountFaults(account, evidence),
    sections: [
      { title: "Problems", items: [...account.problems, ...account.warnings] },
      {
        title: "The account",
        facts: [
          ["Made", shownTime(account.made)],
          ["Account", account.id],
          ["Images or virtual drives", String(account.drives.filter((it) => it.is_virtual).length || "")],
        ],
      },
      {
        title: "Limits: what this does not show",
        items: [
          "An account is its signer’s word that no record was left out.",
          evidence
            ? "Each drive’s own limits are listed with that drive."
            : "Only the account’s PDF carries the reports that it rests on, with their limits. They were not checked.",
          strangers
            ? `This page does not trust the key of ${counted(strangers, "attached record")}. For that, you have only the word of the account’s signer.`
            : "",
        ],
      },
    ],
  };
}

/** Such as `2 × Passed`, for each headline. @param {Finding[]} findings */
function tally(findings) {
  const counts = new Map();
  for (const { headline } of worstFirst(findings)) counts.set(headline, (counts.get(headline) ?? 0) + 1);
  return Array.from(counts, ([headline, count]) => `${count} × ${headline}`);
}

/** @param {Finding[]} findings */
const worstFirst = (findings) => TONES.flatMap((tone) => findings.filter((it) => it.tone === tone));

/**
 * A doubt takes away a success, but never hides a failure.
 * @param {Finding} finding @param {string} cause @param {string} doubt @returns {Finding}
 */
function doubted(finding, cause, doubt) {
  const { tone, headline, summary } = finding;
  const drives = finding.drives?.map((it) => doubted(it, cause, doubt));
  if (tone === "red" || headline.startsWith("Not confirmed"))
    return { ...finding, drives, summary: [...summary, doubt] };
  const claim = isSuccess(finding)
    ? [`The record claims “${headline}”. Do not rely on that yet.`]
    : [`The record says “${headline}”.`, ...summary];
  return { ...finding, drives, tone: "amber", headline: `Not confirmed: ${cause}`, summary: [doubt, ...claim] };
}

/** @param {Opened} opened @param {Map<string, Opened>} [evidence] @returns {Finding} */
function judge({ report, statement, account, selftest, bytes, signer }, evidence) {
  const record = report ?? statement ?? account ?? selftest;
  const claim =
    (report && describeReport(report)) ??
    (statement && describeStatement(statement)) ??
    (account && describeAccount(account, evidence)) ??
    (selftest && describeSelftest(selftest));
  demand(record && claim);
  const { name, objection } = trustIn(signer);
  const { tool, certificate } = record;
  const { faults, sections = [] } = claim;
  /** @type {Finding} */
  let finding = {
    ...claim,
    signed: bytes,
    digest: signer.digest,
    signer: name,
    sections: [
      {
        title: "The signature",
        facts: [
          ["Unchanged", "Yes: the signed record is exactly as it was signed."],
          ["Signed by", name ?? "Not confirmed"],
          ["Key", signer.fingerprint],
        ],
      },
      { title: "What does not agree", items: faults },
      ...sections,
      {
        title: "Stated by people, and not confirmed",
        facts: Object.entries(certificate).map(([field, text]) => [capitalised(field.replaceAll("_", " ")), text]),
      },
    ],
  };
  if (faults.length > 0) {
    const summary = [
      ...(claim.tone === "red" && !account ? claim.summary : []),
      "It is signed, but what it says does not hold together. Do not rely on it.",
    ];
    finding = {
      ...finding,
      tone: "red",
      headline: claim.tone === "red" ? claim.headline : "This record contradicts itself",
      summary,
      drives: [],
    };
  }
  if (!name)
    finding = doubted(finding, "the signer is not trusted", `${objection} Anyone can make a key and sign with it.`);
  if (tool.rules < 1 || tool.rules > SETTINGS.rules) {
    finding = doubted(
      finding,
      "made under later rules",
      "This page does not know the rules that it was made under. Ask the sender for a new copy of this page.",
    );
  }
  return finding;
}

/** A note is not signed, so it can only count against a disk. @param {Bytes} bytes @returns {Finding} */
function describeNote(bytes) {
  const { event, serial, location, asset_tag, reasons } = readNote(parseJson(bytes));
  return {
    tone: "amber",
    headline: `No report: ${event}`,
    subject: serial || location,
    names: [serial, asset_tag],
    summary: ["This disk was not shown to be free of data. It has only an unsigned note."],
    sections: [{ title: "The note says", items: reasons }],
  };
}

/** @param {string} subject @param {unknown} error @returns {Finding} */
function describeError(subject, error) {
  if (error instanceof Unusable)
    return { tone: error.tone, headline: error.headline, subject, summary: [error.message] };
  return {
    tone: "amber",
    headline: "This file could not be read",
    subject,
    summary: ["It may be damaged, or be a folder. Save the files on this device, and choose them again."],
  };
}

/** @param {string} name @param {Bytes} pdf @returns {Promise<Finding[]>} */
async function checkPdf(name, pdf) {
  const { signed, notes } = await attachmentsOf(pdf);
  const opened = [];
  const findings = notes.map(describeNote);
  const isAccount = signed.some((it) => kindOf(it.bytes) === "account");
  for (const [index, attached] of signed.entries()) {
    try {
      opened.push(await openDocument(attached));
    } catch (error) {
      // An account stands or falls with all of its evidence.
      if (isAccount || signed.length === 1) throw error;
      findings.push(describeError(`Record ${index + 1} in ${name}`, error));
    }
  }
  if (opened.filter((it) => it.account || it.selftest).length > 1) {
    throw new Unusable(
      "red",
      "This PDF holds several accounts or selftests",
      `nullproof does not write such a file. ${ASK_AGAIN}`,
    );
  }
  const account = opened.find((it) => it.account);
  const others = opened.filter((it) => !it.account);
  const judged = account
    ? [judge(account, new Map(others.map((it) => [blake3(it.bytes), it])))]
    : others.map((it) => judge(it));
  const belongTogether = account || others.every((it) => it.report || (it.selftest && signed.length === 1));
  if (belongTogether && looksOriginal(pdf)) return [...findings, ...judged];
  const doubt =
    "Another program edited this PDF or saved it again, so its pages or its list of drives may have changed. Ask the sender for the original.";
  return [...findings, ...judged.map((it) => doubted(it, "this PDF is not the original", doubt))];
}
