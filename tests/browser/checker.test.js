// The checker in Chromium, against `nullproof check`. tests/system/reports/checker.rs lists what it needs.
import assert from "node:assert/strict";
import fs from "node:fs";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { deflateSync } from "node:zlib";
import {
  armour,
  browser,
  choose,
  compare,
  drop,
  incidents,
  newKey,
  open,
  photograph,
  seeded,
  shell,
  shown,
  strings,
  unarmoured,
  writePdf,
  writeSigned,
} from "./support.js";

after(() => browser.close());

const HOSTILE = '<img src="http://127.0.0.1:9/x" onerror="alert(1)"></script>\u202egnp\x1b[2J';
const key = newKey("ssh-ed25519");
const p256 = newKey("ecdsa-sha2-nistp256");
fs.cpSync(fileURLToPath(new URL("../formats", import.meta.url)), "formats", { recursive: true });
fs.writeFileSync("crafted", key.line + p256.line);
process.env.HOSTILE = HOSTILE;
shell(`
  for disk in a b c d e frozen; do head -c 1M < <(yes data) >$disk.img; done
  truncate -s 32M big.img
  nullproof emulate b.img --fault noop-erase
  nullproof emulate c.img --fault unreadable=100+1
  nullproof emulate frozen.img --frozen
  nullproof erase a.img --yes --report passed.json --render pdf,html --customer "Example Ltd" --asset-tag A-1042 --operator "Bench technician"
  nullproof record destroyed --serial S3Z9NB0K123456 --how "Shredded to 6 mm"
  cp state/statements/*.json statement.json; cp state/statements/*.sig statement.json.sig
  nullproof account --output closed.json --output closed.pdf
  exits 1 nullproof erase b.img --yes --report failed.json --render pdf
  exits 4 nullproof erase c.img --yes --report inconclusive.json --render pdf
  nullproof erase big.img --yes --mode sampled --report sampled.json
  nullproof verify a.img --report read.json --customer "$HOSTILE" --notes "$(printf 'W%.0s' {1..300})"
  nullproof verify a.img --state-dir other --report stranger.json --render pdf
  exits 3 nullproof erase frozen.img --yes --report-dir batch
  nullproof erase d.img e.img --yes --report-dir batch
  nullproof render batch --output refused.pdf
  nullproof render passed.json sampled.json --output good.pdf
  pdftoppm -png -r 10 -singlefile good.pdf logo; nullproof render passed.json --logo logo.png --output logo.pdf
  nullproof render passed.json failed.json inconclusive.json sampled.json --output mixed.pdf
  exits 1 nullproof account --output open.json --output open.pdf
  cat state/allowed_signers crafted formats/*/state/allowed_signers >signers
`);
const page = await open("signers");
const text = (/** @type {string} */ file) => fs.readFileSync(file, "utf8");
const json = (/** @type {string} */ file) => JSON.parse(text(file));
const pair = (/** @type {string} */ file) => [file, `${file}.sig`];

let copies = 0;
/** A changed copy, signed by a trusted key. @param {string} file @param {(document: any) => unknown} change */
function resigned(file, change) {
  const document = json(file);
  change(document);
  return writeSigned(`resigned-${copies++}.json`, `${JSON.stringify(document, null, 2)}\n`, key);
}

/** @param {Record<string, [string, RegExp]>} expected For each file, its colour and some of its words. */
async function expectShown(expected, mayBeStricter = false) {
  const results = await compare(page, "signers", Object.keys(expected), mayBeStricter);
  Object.entries(expected).forEach(([file, [tone, words]], index) => {
    assert.match(results[index].text, words);
    assert.equal(results[index].tone, tone, file);
  });
}

test("every stored sample, with and without trust", async () => {
  const samples = shell("find formats -name '*.sig' -o -name '*.pdf'")
    .trim()
    .split("\n")
    .map((it) => it.replace(/\.sig$/, ""));
  assert(samples.length >= 15);
  assert((await compare(page, "signers", samples)).every((it) => it.intact > 0));
  assert((await compare(await open(null), null, samples)).every((it) => it.intact > 0 && !it.isSuccess));
});

test("each kind of document leads with what matters", () =>
  expectShown({
    "passed.json": ["blue", /^Passed: host overwrite[^]*Limits[^]*not blocks it gave up/],
    "passed.pdf": ["blue", /compare this with the PDF/],
    "sampled.json": ["blue", /^Passed: host overwrite, sampled/],
    "read.json": ["blue", /^Passed: read-back only[^]*did not erase/],
    "failed.json": ["red", /^The erase failed[^]*Why it did not pass/],
    "failed.pdf": ["red", /^The erase failed/],
    "inconclusive.pdf": ["amber", /^Inconclusive/],
    "stranger.pdf": ["amber", /^Not confirmed: the signer is not trusted/],
    "statement.json": ["blue", /^Stated to be destroyed[^]*observed nothing/],
    "good.pdf": ["blue", /^All 2/],
    "logo.pdf": ["blue", /^Passed/],
    "mixed.pdf": ["red", /^1 of 4 failed/],
    "refused.pdf": ["amber", /^1 of 3 not confirmed[^]*No report: refused/],
    "closed.pdf": ["blue", /^2 drives, all accounted for[^]*person’s word/],
    "closed.json": ["blue", /They were not checked/],
    "open.pdf": ["red", /drives failed/],
    "open.json": ["red", /drives failed/],
  }));

test("the rules of consistency refuse no honest run", async () => {
  shell(`
    mkdir methods; cd methods
    erase() { nullproof erase $1.img --yes --report $1.json "\${@:2}"; }
    truncate -s 1M {passes,fill,random,hidden}.img; truncate -s 4M luks.img
    echo -n secret | cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 luks.img -
    nullproof emulate fill.img --fault fill=a5c3; nullproof emulate random.img --fault random-fill
    nullproof emulate hidden.img --hpa 64 --dco 64
    erase luks --method luks-keys; erase passes --method overwrite --passes ff,random,00 --digest md5,sha256
    erase fill --method security; erase random --method sanitize-crypto; erase hidden --method sanitize-overwrite
  `);
  const files = ["luks", "passes", "fill", "random", "hidden"].map((name) => `methods/${name}.json`);
  const results = await compare(page, "signers", files);
  assert(results.every((it) => it.isSuccess));
  assert.match(results[0].text, /^Passed: keys destroyed[^]*encrypted data remains/);
});

test("a selftest counts only if each case holds", async () => {
  shell("nullproof selftest --report selftest.pdf; pdfdetach -saveall selftest.pdf");
  await expectShown({
    "selftest.json": ["blue", /nothing about any disk/],
    "selftest.pdf": ["blue", /^The selftest passed/],
    [resigned("selftest.json", (it) => Object.assign(it.cases[0], { observed: "else", holds: (it.holds = false) }))]: [
      "red",
      /^The selftest failed/,
    ],
    [resigned("selftest.json", (it) => (it.cases[0].observed = "else"))]: ["red", /contradicts/],
    [resigned("selftest.json", (it) => (it.cases = []))]: ["red", /contradicts/],
  });
});

test("a trusted key's odd reports", async () => {
  const physical = (/** @type {any} */ it) => {
    Object.assign(it.disk, { kind: "ata", emulated: false, model: "Disk", firmware: "1" });
    Object.assign(it.erase, { performed_by: "firmware", technique: "firmware-erase" });
  };
  const report = text("passed.json");
  await expectShown({
    [resigned("passed.json", physical)]: ["green", /^Passed\n/],
    [resigned("passed.json", (it) => (physical(it), (it.disk.model = "QEMU")))]: ["blue", /^Passed: virtual drive/],
    [resigned("passed.json", (it) => (it.disk.profile = "generic"))]: ["blue", /^Passed: emulated drive/],
    [resigned("passed.json", (it) => (it.tool.rules = 99))]: ["amber", /^Not confirmed/],
    [resigned("passed.json", (it) => (it.schema = "nullproof.report/2"))]: ["amber", /cannot read this format/],
    [resigned("passed.json", (it) => it.reasons.push("Residue remains."))]: ["red", /contradicts/],
    [resigned("sampled.json", (it) => (it.verification.md5 = "00"))]: ["red", /contradicts/],
    [resigned("passed.json", (it) => (it.erase.category = "purge"))]: ["red", /contradicts/],
    [resigned("passed.json", (it) => (it.verification.expected = "random"))]: ["red", /contradicts/],
    [resigned("failed.json", (it) => Object.assign(it, { verdict: "passed", reasons: [] }))]: [
      "red",
      /data that remained/,
    ],
    [resigned("inconclusive.json", (it) => Object.assign(it, { verdict: "passed", reasons: [] }))]: [
      "red",
      /unreadable sectors/,
    ],
    [resigned("passed.json", (it) => delete it.limits)]: ["red", /not a valid record/],
    [resigned("statement.json", (it) => (it.observed = true))]: ["red", /not a valid record/],
    [writeSigned("twice.json", report.replace('"verdict"', '"v\\u0065rdict": "failed", "verdict"'), key)]: [
      "red",
      /not a valid record/,
    ],
    [writeSigned("latin.json", Buffer.from(report.replace("Example", "\xc9xample"), "latin1"), key)]: [
      "red",
      /not a valid record/,
    ],
  });
  const oldBlocks = resigned(
    "passed.json",
    (it) => (it.disk.unreached.push({ kind: "old-blocks", detail: "" }), (it.erase.category = null)),
  );
  await expectShown({ [oldBlocks]: ["amber", /^Old blocks not reached/] }, true);
});

test("a change to any one figure is judged as check judges it", async () => {
  /** @type {(value: any, at: string[]) => string[][]} */
  const figures = (value, at) =>
    value instanceof Object
      ? Object.keys(value).flatMap((name) => figures(value[name], [...at, name]))
      : ["number", "boolean"].includes(typeof value)
        ? [at]
        : [];
  const files = ["passed.json", "closed.json"].flatMap((file) =>
    figures(json(file), [])
      .filter((at) => !at.some((name) => ["commands", "security", "files"].includes(name)))
      .map((at) =>
        resigned(file, (document) => {
          const parent = at.slice(0, -1).reduce((it, name) => it[name], document);
          const name = at[at.length - 1];
          parent[name] = typeof parent[name] === "number" ? parent[name] + 1 : !parent[name];
        }),
      ),
  );
  const results = await compare(page, "signers", files, true);
  assert(results.filter((it) => !it.isSuccess).length >= 20 && results.some((it) => it.isSuccess));
});

test("an account needs its evidence", async () => {
  const [account, report, statement] = ["closed.json", "passed.json", "statement.json"].map(pair);
  const lying = (/** @type {(drive: any) => unknown} */ change) =>
    pair(
      resigned("closed.json", (it) => change(it.drives.find((/** @type {any} */ drive) => drive.state === "erased"))),
    );
  await expectShown(
    {
      [writePdf("whole.pdf", [...account, ...report, ...statement])]: ["blue", /all accounted for/],
      [writePdf("short.pdf", [...account, ...report])]: ["red", /is not attached/],
      [writePdf("unsigned.pdf", [...account, "passed.json", ...statement])]: ["red", /signature is missing/],
      [writePdf("serial.pdf", [...lying((it) => (it.serial = "OTHER")), ...report, ...statement])]: [
        "red",
        /does not show/,
      ],
      [writePdf("purge.pdf", [...lying((it) => (it.category = "purge")), ...report, ...statement])]: [
        "red",
        /does not show/,
      ],
      [writePdf("two.pdf", [...account, ...account, ...report, ...statement])]: ["red", /several/],
      [writePdf("loose.pdf", [...report, ...statement])]: ["amber", /not the original/],
    },
    true,
  );
});

test("P-256, certificates and dates", async () => {
  /** For each signer: its type, its authority, and the options of its certificate. */
  const certified = {
    good: ["ed25519", "ca", "-n lab,other"],
    curve: ["ecdsa", "ca256", "-n a.bench -V -1d:+1d"],
    wide: ["ed25519", "ca384", "-n lab"],
    rsa512: ["ed25519", "rsa", "-n lab"],
    rsa256: ["ed25519", "rsa", "-n lab -t rsa-sha2-256"],
    command: ["ed25519", "ca", "-n lab -O force-command=true"],
    expired: ["ed25519", "ca", "-n lab -V -2d:-1d"],
    early: ["ed25519", "ca", "-n lab -V +1d:+2d"],
    host: ["ed25519", "ca", "-n lab -h"],
    nameless: ["ed25519", "ca", ""],
    barred: ["ed25519", "ca", "-n bad.bench"],
    critical: ["ed25519", "ca", "-n lab -O critical:odd"],
    unmarked: ["ed25519", "plain", "-n lab"],
    sha1: ["ed25519", "rsa", "-n lab -t ssh-rsa"],
    p521: ["ed25519", "ca521", "-n lab"],
  };
  shell(`
    mkdir keys; cd keys
    new() { ssh-keygen -q -N '' -f "$@"; }
    sign() { cp ../passed.json $1.json; ssh-keygen -q -Y sign -n nullproof -f "\${2:-$1}" $1.json; }
    new ca -t ed25519; new rsa -t rsa -b 2048; new plain -t ecdsa
    for bits in 256 384 521; do new ca$bits -t ecdsa -b $bits; done
    for name in current retired future; do new $name -t ed25519; done
    for name in plain current retired future ca rsa; do sign $name; done
    ${Object.entries(certified)
      .map(
        ([name, [type, authority, options]]) =>
          `new ${name} -t ${type}; ssh-keygen -q -s ${authority} -I id ${options} ${name}.pub; sign ${name} ${name}-cert.pub`,
      )
      .join("\n")}
    for name in ca ca256 ca384 ca521 rsa; do echo "lab,*.bench,!b?d.* cert-authority $(cat $name.pub)"; done >signers
    echo "plain $(cat plain.pub)
      bare $(cat expired.pub)
      current valid-after=\\"20200101\\",valid-before=\\"22000101\\" $(cat current.pub)
      retired valid-before=\\"20200101Z\\" $(cat retired.pub)
      future valid-after=\\"22000101Z\\" $(cat future.pub)" >>signers
  `);
  const trusting = await open("keys/signers");
  const file = (/** @type {string} */ name) => `keys/${name}.json`;
  const trusted = ["plain", "current", "good", "curve", "wide", "rsa512", "rsa256", "command"].map(file);
  const untrusted = [
    "retired",
    "future",
    "ca",
    "expired",
    "early",
    "host",
    "nameless",
    "barred",
    "critical",
    "unmarked",
  ].map(file);
  assert((await compare(trusting, "keys/signers", trusted)).every((it) => it.isSuccess));
  assert((await compare(trusting, "keys/signers", untrusted)).every((it) => it.headline.startsWith("Not confirmed")));
  assert(
    (await compare(trusting, "keys/signers", ["rsa", "sha1", "p521"].map(file), true)).every((it) =>
      /cannot be checked here/.test(it.headline),
    ),
  );

  const random = seeded();
  const altered = Array.from({ length: 80 }, (_, index) => {
    const blob = unarmoured(`${trusted[index % trusted.length]}.sig`);
    const name = file(`altered-${index}`);
    blob[random(blob.length)] ^= 1 << random(8);
    fs.copyFileSync("passed.json", name);
    fs.writeFileSync(`${name}.sig`, armour(blob));
    return name;
  });
  assert((await compare(trusting, "keys/signers", altered, true)).every((it) => it.intact === 0));

  for (const [name, time, isTrusted] of /** @type {const} */ ([
    ["retired", "2020-01-01T00:00:00.900Z", true],
    ["retired", "2020-01-01T00:00:01Z", false],
    ["future", "2200-01-01T00:00:00Z", true],
    ["future", "2199-12-31T23:59:59Z", false],
  ])) {
    await trusting.evaluate((now) => void (Date.now = () => now), Date.parse(time));
    assert.equal((await drop(trusting, ...pair(file(name)))).isSuccess, isTrusted, time);
  }
});

test("signatures in odd forms", async () => {
  const report = text("passed.json");
  const signature = text("passed.json.sig");
  /** @type {(name: string, contents: string | Buffer) => string} */
  const beside = (name, contents) => (fs.writeFileSync(name, report), fs.writeFileSync(`${name}.sig`, contents), name);
  /** @type {(it: Buffer) => Buffer} */
  const mpint = (it) =>
    it[0] === 0 ? mpint(it.subarray(1)) : it[0] < 0x80 ? it : Buffer.concat([Buffer.from([0]), it]);
  /** Signs again until the first integer suits. @param {(r: Buffer) => boolean} suits */
  const ecdsa = (suits, spell = mpint) => ({
    ...p256,
    sign(/** @type {Buffer} */ message) {
      for (let it; ;)
        if (suits((it = p256.sign(message)))) return strings(spell(it.subarray(0, 32)), mpint(it.subarray(32)));
    },
  });
  const neutral = Buffer.alloc(32).fill(1, 0, 1);
  const accepted = await compare(page, "signers", [
    beside("mailed.json", signature.replaceAll("\n", " \r\n\u00a0")),
    beside("utf16.json", Buffer.from(`\ufeff${signature}`, "utf16le")),
    writeSigned("sha256.json", report, key, { hash: "sha256" }),
    writeSigned(
      "short.json",
      report,
      ecdsa((r) => r[0] === 0 && r[1] < 0x80),
    ),
  ]);
  assert(accepted.every((it) => it.isSuccess));
  const rejected = await compare(
    page,
    "signers",
    [
      ...[
        { version: 0 },
        { version: 2 },
        { namespace: "file" },
        { reserved: "x" },
        { hash: "sha384" },
        { tail: "\0" },
      ].map((odd, index) => writeSigned(`odd-${index}.json`, report, key, odd)),
      writeSigned(
        "padded.json",
        report,
        ecdsa(
          (r) => r[0] < 0x80,
          (r) => Buffer.concat([Buffer.from([0]), r]),
        ),
      ),
      writeSigned(
        "negative.json",
        report,
        ecdsa(
          (r) => r[0] >= 0x80,
          (r) => r,
        ),
      ),
      writeSigned("weak.json", report, {
        ...key,
        blob: strings(key.type, neutral),
        sign: () => Buffer.concat([neutral, Buffer.alloc(32)]),
      }),
      beside(
        "unsigned-field.json",
        armour(
          Buffer.from(
            unarmoured("passed.json.sig").toString("latin1").replace("nullproof\0\0\0\0", "nullproof\0\0\0\x01x"),
            "latin1",
          ),
        ),
      ),
      beside("doubled.json", signature + signature),
      beside("prefaced.json", `Hello\n${signature}`),
      beside("swapped.json", text("failed.json.sig")),
      beside("blank.json", ""),
    ],
    true,
  );
  assert(rejected.every((it) => it.tone === "red" && it.intact === 0));
});

test("altered files, and PDFs that were saved again", async () => {
  shell(`
    qpdf passed.pdf saved.pdf; qpdf --qdf mixed.pdf plain.pdf; qpdf --linearize --object-streams=generate closed.pdf packed.pdf
    qpdf --qdf --stream-data=preserve refused.pdf indirect.pdf; qpdf --qdf closed.pdf account.pdf
    qpdf --empty --pages passed.pdf -- printed.pdf; qpdf --encrypt '' owner 256 -- passed.pdf encrypted.pdf
    LC_ALL=C sed 's/"verdict": "failed"/"verdict": "passed"/' plain.pdf >forged.pdf
    cat passed.pdf - >appended.pdf <<<$'\\n99 0 obj\\n<</Type/Annot>>\\nendobj\\nstartxref\\n0\\n%%EOF'
    sed 's/$/\\r/' passed.json >crlf.json; cp passed.json.sig crlf.json.sig
  `);
  await expectShown({
    "saved.pdf": ["amber", /^Not confirmed: this PDF is not the original/],
    "appended.pdf": ["amber", /not the original/],
    "plain.pdf": ["red", /^1 of 4 failed/],
    "packed.pdf": ["amber", /all accounted for/],
    "indirect.pdf": ["amber", /No report/],
    "printed.pdf": ["amber", /no signed record/],
    "encrypted.pdf": ["red", /damaged/],
    "forged.pdf": ["red", /Changed since it was signed/],
    "crlf.json": ["red", /^Changed since it was signed/],
  });
  const random = seeded();
  const originals = [
    "passed.json",
    "passed.json.sig",
    "closed.json",
    "passed.pdf",
    "closed.pdf",
    "refused.pdf",
    "plain.pdf",
    "account.pdf",
  ];
  const altered = Array.from({ length: 96 }, (_, index) => {
    const original = originals[index % originals.length];
    const copy = `altered-${index}-${original}`;
    const document = copy.replace(/\.sig$/, "");
    const source = original.replace(/\.sig$/, "");
    const bytes = fs.readFileSync(original);
    for (const ending of source.endsWith(".pdf") ? [] : ["", ".sig"])
      fs.copyFileSync(source + ending, document + ending);
    // What comes before a PDF's attachments is only its pages.
    const start = Math.max(0, bytes.indexOf("/Type/EmbeddedFile"));
    const at = start + random(bytes.length - start);
    const middle = [[bytes[at] ^ (1 << random(8))], [], [bytes[at], random(256)], null][random(4)];
    fs.writeFileSync(
      copy,
      Buffer.concat([bytes.subarray(0, at), ...(middle ? [Buffer.from(middle), bytes.subarray(at + 1)] : [])]),
    );
    return document;
  });
  await compare(page, "signers", altered, true);
});

test("other files, empty ones and huge ones get a message", async () => {
  shell(`: >empty.json; echo '{"a": 1}' >other.json; mkdir huge
    cp passed.pdf passed.json closed.json huge; truncate -s 8G huge/{passed.pdf,passed.json,closed.json,disk.img}`);
  const bomb = deflateSync(Buffer.alloc(64 << 20)).toString("latin1");
  fs.writeFileSync(
    "bomb.pdf",
    `%PDF-1.7\n1 0 obj\n<</Length ${bomb.length}/Type/EmbeddedFile/Filter/FlateDecode>>\nstream\n${bomb}\nendstream`,
    "latin1",
  );
  for (const [file, words] of Object.entries({
    "empty.json": /empty/,
    "other.json": /not a file that can/,
    "passed.html": /not a file that can/,
    "huge/disk.img": /not a file that can/,
    "huge/passed.pdf": /too large/,
    "huge/passed.json": /too large/,
    "huge/closed.json": /too large/,
    "bomb.pdf": /damaged/,
  })) {
    const seen = await choose(page, file);
    assert(words.test(seen.headline) && !seen.isSuccess, `${file}: ${seen.text}`);
  }
  assert(!(await drop(page, "passed.pdf", "empty.json")).isSuccess);
});

test("a report and its signature come together or in turn", async () => {
  assert.match((await choose(page, "passed.json")).headline, /add its signature/);
  assert((await choose(page, "passed.json.sig")).isSuccess);
  assert.match((await drop(page, "failed.json.sig")).headline, /add the signed file/);
  assert.match((await drop(page, "failed.json")).headline, /^The erase failed/);
  fs.copyFileSync("passed.json", "passed (1).json");
  assert((await drop(page, "passed (1).json", "passed.json.sig")).isSuccess);
  assert.match((await drop(page, ...pair("passed.json"), ...pair("sampled.json"))).headline, /^All 2/);
  assert.match((await drop(page, ...pair("passed.json"), "passed.pdf")).headline, /^Passed/);
  assert(!(await drop(page, ...pair("passed.json"), "failed.json.sig")).isSuccess);
  assert(!(await drop(page, ...pair("passed.json"), "formats/account/no-report.note")).isSuccess);
  // Two files with one name, as from two folders
  shell("mkdir second; cp failed.json.sig second/passed.json.sig");
  assert(!(await drop(page, "second/passed.json.sig", ...pair("passed.json"))).isSuccess);
});

test("users' text stays text", async () => {
  const spelled = HOSTILE.replace("\u202e", "[U+202E]").replace("\x1b", "\\x1b");
  assert((await drop(page, ...pair("read.json"))).text.includes(spelled));
  await page.getByText("The signed text").click();
  assert.match(await page.locator("pre").innerText(), /<img src=[^\n]*\[U\+202E\]/);
  fs.writeFileSync("<img src=x>\u202e.txt", "x");
  assert((await drop(page, "<img src=x>\u202e.txt")).text.includes("<img src=x>[U+202E].txt"));
  fs.writeFileSync("hostile", key.line.replace("crafted", "</script><img>{{script}}"));
  const other = await open("hostile");
  assert.match(await other.innerText("#trusted"), /^<\/script><img>\{\{script\}\}/);
  assert.equal((await page.locator("img").count()) + (await other.locator("img").count()), 0);
});

test("a serial is found in a batch, by keyboard alone", async () => {
  const keyed = await open("signers");
  const serial = json("failed.json").disk.serial;
  const chooser = keyed.waitForEvent("filechooser");
  await keyed.keyboard.press("Tab");
  await keyed.keyboard.press("Space");
  await (await chooser).setFiles("mixed.pdf");
  await keyed.waitForSelector("#banner:focus");
  await keyed.keyboard.press("Tab");
  await keyed.keyboard.type(serial.toLowerCase().replace("-", " "));
  assert.equal(await keyed.innerText("#found"), "Found in 1 record.");
  await keyed.keyboard.press("Tab");
  await keyed.keyboard.press("Enter");
  await keyed.getByText("Why it did not pass").waitFor();
  assert.match((await shown(keyed)).text, new RegExp(`${serial}\\s+The erase failed`));
  for (const [wanted, answer] of Object.entries({
    "a-1042": /^Found/,
    [serial.slice(0, -1)]: /^No exact match/,
    absent: /^Not found/,
  })) {
    await keyed.fill("#serial", wanted);
    assert.match(await keyed.innerText("#found"), answer);
  }
});

test("the drives of a stranger's account do not look erased", async () => {
  const stranger = await open(null);
  await drop(stranger, "closed.pdf");
  assert.equal(await stranger.locator("#rows > [data-tone=amber]").count(), 2);
});

test("a browser without Ed25519 does not call a file altered", async () => {
  const old = await open("signers", (it) =>
    it.addInitScript(() => {
      crypto.subtle.importKey = () => Promise.reject(new DOMException("Unrecognized name", "NotSupportedError"));
    }),
  );
  const { tone, headline } = await drop(old, "passed.pdf");
  assert.deepEqual([tone, headline], ["amber", "This browser cannot check it"]);
});

test("nothing is wider than a phone", async () => {
  shell(
    "cp state/allowed_signers own; sed s/Example/Another/ passed.json >altered.json; cp passed.json.sig altered.json.sig",
  );
  const small = await open("own");
  for (const width of [1000, 360]) {
    await small.setViewportSize({ width, height: 740 });
    for (const file of [
      "passed.pdf",
      "stranger.json",
      "failed.json",
      "altered.json",
      "mixed.pdf",
      "open.pdf",
      "read.json",
    ]) {
      await drop(small, ...pair(file).filter((it) => fs.existsSync(it)));
      await photograph(small, `${file}-${width}`);
      if (file !== "altered.json") await small.locator("summary").first().click();
      assert(await small.evaluate(() => document.documentElement.scrollWidth <= innerWidth), file);
    }
  }
});

test("nothing was requested, and no script failed", () => assert.deepEqual(incidents, []));
