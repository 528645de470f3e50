// Whom the page believes: the lines of `--signers` that nullproof wrote into it.

/**
 * @typedef {object} SignersLine
 * @property {string} principals
 * @property {string} key In hexadecimal.
 * @property {string} fingerprint
 * @property {boolean} authority
 * @property {number | null} valid_after
 * @property {number | null} valid_before
 */

/** @type {{ tool: string, rules: number, signers: SignersLine[] }} */
const SETTINGS = JSON.parse(document.getElementById("settings")?.textContent ?? "");

/** They restrict logins, and say nothing about signing. */
const HARMLESS_OPTIONS = ["force-command", "source-address", "verify-required"];

/** A list of patterns, as in ssh_config(5). @param {string} list @param {string} name */
function matchesList(list, name) {
  // A `?` stands for one byte.
  const matching = ascii(encode(list))
    .split(",")
    .filter((pattern) => {
      const literal = pattern.replace(/^!/, "").replace(/[\\^$.+()[\]{}|]/g, "\\$&");
      return new RegExp(`^${literal.replaceAll("*", ".*").replaceAll("?", ".")}$`, "s").test(ascii(encode(name)));
    });
  return matching.length > 0 && !matching.some((pattern) => pattern.startsWith("!"));
}

/**
 * What a line that holds the signer's key, or that of its authority, makes of the signer.
 * @param {SignersLine} line @param {SshCertificate | null} certificate @param {number} now
 * @returns {{ name?: string, objection?: string }}
 */
function judgeLine(line, certificate, now) {
  if (now < (line.valid_after ?? now))
    return { objection: "This page does not trust its key yet, by this device’s clock." };
  if (now > (line.valid_before ?? now))
    return { objection: "This page no longer trusts its key, by this device’s clock." };
  if (!line.authority || !certificate) return { name: line.principals };
  if (now < certificate.validAfter || now >= certificate.validBefore) {
    return { objection: "Its key’s certificate has expired or is not valid yet, by this device’s clock." };
  }
  const name = certificate.principals.filter((it) => matchesList(line.principals, it)).join(",");
  const maySign = certificate.isForUser && certificate.criticalOptions.every((it) => HARMLESS_OPTIONS.includes(it));
  return name && maySign ? { name } : { objection: "Its key’s certificate does not entitle it to sign." };
}

/** The name that the signer is trusted under now, or why there is none. @param {Signer} signer */
function trustIn({ key, certificate }) {
  const now = Math.floor(Date.now() / 1000);
  const authority = certificate && hex(certificate.authority.blob);
  const lines = SETTINGS.signers.filter((line) => line.key === (line.authority ? authority : key));
  const answers = lines.map((line) => judgeLine(line, certificate, now));
  return (
    answers.find((it) => it.name) ?? answers.at(0) ?? { objection: "This page does not know the key that signed it." }
  );
}
