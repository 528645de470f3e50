// A scratch folder with the real program, one browser, and signatures that no tool would make.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import crypto from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "np-browser-"));
process.on("exit", () => fs.rmSync(scratch, { recursive: true }));
process.chdir(scratch);
process.env.NULLPROOF_STATE_DIR = path.join(scratch, "state");
delete process.env.SSH_AUTH_SOCK;

/** Runs shell commands, and gives their output. @param {string} script */
export function shell(script) {
  const prelude = 'exits() { local code=0; "${@:2}" || code=$?; [ $code = "$1" ]; }';
  const ran = spawnSync("bash", ["-euo", "pipefail", "-c", `${prelude}\n${script}`], {
    encoding: "utf8",
    maxBuffer: 1 << 28,
  });
  assert.equal(ran.status, 0, `${script}\n${ran.stderr}`);
  return ran.stdout;
}

export const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? shell("command -v chromium").trim(),
  args: ["--disable-gpu", "--disable-quic"],
});
/** Requests, dialogs and errors of any page, the refusals of its security policy among them. @type {string[]} */
export const incidents = [];

/**
 * Opens a new checker that trusts the file `signers`.
 * @param {string | null} signers @param {(page: Page) => Promise<unknown>} [prepare]
 */
export async function open(signers, prepare) {
  const file = `${signers ?? "nobody"}.html`;
  const url = pathToFileURL(file).href;
  shell(`nullproof checker --output ${file} ${signers ? `--signers ${signers}` : ""}`);
  const page = await browser.newPage({ viewport: { width: 1000, height: 900 } });
  page.setDefaultTimeout(120_000);
  page.on("request", (request) => request.url() === url || incidents.push(request.url()));
  page.on("console", (message) => incidents.push(message.text()));
  page.on("pageerror", (error) => incidents.push(error.message));
  page.on("dialog", (dialog) => (incidents.push(dialog.message()), dialog.dismiss()));
  await prepare?.(page);
  await page.goto(url);
  return page;
}

/** What the page shows, once it has finished. @param {Page} page */
export function shown(page) {
  return page.evaluate(async () => {
    const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
    while (byId("result").hidden) await new Promise((resolve) => setTimeout(resolve));
    const { tone } = byId("banner").dataset;
    return {
      tone,
      isSuccess: tone === "green" || tone === "blue",
      headline: byId("banner").firstChild?.textContent ?? "",
      text: byId("result").innerText,
      intact: document.querySelectorAll("[data-signature=intact]").length,
      asksToCompare: !byId("compare").hidden,
    };
  });
}

/** Chooses files as the file dialog does. @param {Page} page @param {string[]} files */
export async function choose(page, ...files) {
  await page.setInputFiles("#files", files);
  return shown(page);
}

/** Drops files on the page. @param {Page} page @param {string[]} files */
export async function drop(page, ...files) {
  await page.evaluate(
    (all) => {
      const dataTransfer = new DataTransfer();
      for (const [name, data] of all)
        dataTransfer.items.add(new File([Uint8Array.from(atob(data), (c) => c.charCodeAt(0))], name));
      document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
    },
    files.map((file) => [path.basename(file), fs.readFileSync(file, "base64")]),
  );
  return shown(page);
}

/**
 * @typedef {{ step: string, outcome: string, detail: string }} Step
 * @typedef {{ file: string, verdict: string | null, signer: string | null, fingerprint: string | null, steps: Step[] }} Checked
 */

/**
 * Gives each file to the page and to `check`, and fails wherever the page is the more trusting.
 * Unless `mayBeStricter`, it must not be the less trusting either.
 * @param {Page} page @param {string | null} signers @param {string[]} files
 */
export async function compare(page, signers, files, mayBeStricter = false) {
  const lines = shell(
    `nullproof check --json ${signers ? `--signers ${signers}` : ""} ${files.map((it) => `'${it}'`).join(" ")} || true`,
  );
  /** @type {Checked[]} */
  const all = lines
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const results = [];
  for (const file of files) {
    const seen = await drop(page, ...[file, `${file}.sig`].filter((it) => fs.existsSync(it)));
    const checked = all.filter((it) => it.file === file);
    const steps = checked.flatMap((it) => it.steps);
    const context = `${file}\n${seen.text}\n${JSON.stringify(checked, null, 1)}`;
    // The page says that it leaves these to `check`.
    const isLeft = (/** @type {Step} */ { step, detail }) =>
      (step === "page" && seen.asksToCompare && !seen.text.includes("Another program edited")) ||
      step === "digests" ||
      (step === "consistency" && /^its (bound|seed|sample) [^;]*$/.test(detail));
    const passes =
      steps.every((it) => ["ok", "skipped"].includes(it.outcome) || isLeft(it)) &&
      checked.every((it) => it.verdict === "passed" || it.verdict === null);
    const intact = steps.filter((it) => it.step === "signature" && it.outcome === "ok").length;
    assert(checked.length > 0 && seen.intact <= intact && (passes || !seen.isSuccess), context);
    if (!mayBeStricter) {
      assert(seen.intact === intact && seen.isSuccess === passes, context);
      if (checked.some((it) => it.verdict === "failed"))
        assert(seen.tone === "red" && /failed/.test(seen.headline), context);
      const [{ signer, fingerprint }] = checked;
      if (checked.length === 1 && intact)
        assert(seen.text.includes(`Signed by\n${signer ?? "Not confirmed"}\nKey\n${fingerprint}`), context);
    }
    results.push(seen);
  }
  return results;
}

/** Keeps a picture in the folder NULLPROOF_SCREENSHOTS, if that is set. @param {Page} page @param {string} name */
export async function photograph(page, name) {
  const folder = process.env.NULLPROOF_SCREENSHOTS;
  if (folder) await page.screenshot({ path: path.join(folder, `${name}.png`), fullPage: true });
}

/** Whole numbers below a bound, the same in every run with one NULLPROOF_SEED. */
export function seeded() {
  let count = 0;
  const next = () =>
    crypto.createHash("sha256").update(`${process.env.NULLPROOF_SEED} ${count++}`).digest().readUInt32BE();
  return (/** @type {number} */ bound) => next() % bound;
}

/** SSH's strings. @param {(string | Buffer)[]} parts */
export function strings(...parts) {
  return Buffer.concat(
    parts
      .map((it) => Buffer.from(it))
      .flatMap((it) => [Buffer.from(it.length.toString(16).padStart(8, "0"), "hex"), it]),
  );
}

/** @param {Buffer} blob */
export const armour = (blob) =>
  `-----BEGIN SSH SIGNATURE-----\n${blob.toString("base64").replace(/.{1,70}/g, "$&\n")}-----END SSH SIGNATURE-----\n`;
/** @param {string} file */
export const unarmoured = (file) => Buffer.from(fs.readFileSync(file, "utf8").replace(/-----.*-----/g, ""), "base64");

/** A key with its line for a signers file. @param {"ssh-ed25519" | "ecdsa-sha2-nistp256"} type */
export function newKey(type) {
  const isEd25519 = type === "ssh-ed25519";
  const { publicKey, privateKey } = isEd25519
    ? crypto.generateKeyPairSync("ed25519")
    : crypto.generateKeyPairSync("ec", { namedCurve: "P-256" });
  const der = publicKey.export({ type: "spki", format: "der" });
  const blob = isEd25519 ? strings(type, der.subarray(-32)) : strings(type, "nistp256", der.subarray(-65));
  const sign = (/** @type {Buffer} */ message) =>
    crypto.sign(isEd25519 ? null : "sha256", message, { key: privateKey, dsaEncoding: "ieee-p1363" });
  return { type, blob, sign, line: `crafted ${type} ${blob.toString("base64")}\n` };
}

/**
 * Writes `name` and its signature, whose fields may be odd.
 * @param {string} name
 * @param {string | Buffer} contents
 * @param {ReturnType<typeof newKey>} key
 */
export function writeSigned(
  name,
  contents,
  key,
  { version = 1, namespace = "nullproof", reserved = "", hash = "sha512", tail = "" } = {},
) {
  const message = Buffer.concat([
    Buffer.from("SSHSIG"),
    strings(namespace, reserved, hash, crypto.createHash(hash).update(contents).digest()),
  ]);
  const fields = strings(key.blob, namespace, reserved, hash, strings(key.type, key.sign(message)));
  fs.writeFileSync(name, contents);
  fs.writeFileSync(
    `${name}.sig`,
    armour(Buffer.concat([Buffer.from("SSHSIG"), Buffer.from([0, 0, 0, version]), fields, Buffer.from(tail)])),
  );
  return name;
}

/** Writes as much of a PDF as carries these files. @param {string} name @param {string[]} files */
export function writePdf(name, files) {
  const objects = files
    .map((it) => fs.readFileSync(it, "latin1"))
    .map(
      (data, index) =>
        `${index + 1} 0 obj\n<</Length ${data.length}/Type/EmbeddedFile>>\nstream\n${data}\nendstream\nendobj\n`,
    );
  const body = `%PDF-1.7\n%\x80\x80\x80\x80\n${objects.join("")}`;
  fs.writeFileSync(name, `${body}xref\nstartxref\n${body.length}\n%%EOF`, "latin1");
  return name;
}
