// SSH signatures and certificates (OpenSSH's PROTOCOL.sshsig and PROTOCOL.certkeys).

/**
 * @typedef {object} PublicKey
 * @property {string} type
 * @property {Bytes[]} parts A point, or RSA's exponent and modulus.
 * @property {Bytes} blob The plain key in SSH's form.
 * @typedef {ReturnType<typeof readCertificate>} SshCertificate
 * @typedef {Awaited<ReturnType<typeof verifySignature>>} Signer
 */

const NAMESPACE = "nullproof";
const [ED25519, P256, P384, RSA] = ["ssh-ed25519", "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp384", "ssh-rsa"];
const CERTIFIED = "-cert-v01@openssh.com";
const ASK_AGAIN = "Do not rely on it. Ask the sender for the original files, as attachments.";

const otherKeyType = () =>
  new Unusable(
    "amber",
    "This signature cannot be checked here",
    "It uses a type of key that this page does not know. Do not rely on the file until someone has checked it.",
  );
const oldBrowser = () =>
  new Unusable(
    "amber",
    "This browser cannot check it",
    "That says nothing about the file. Open this page in Chrome or Edge 137, Firefox 129, Safari 17, or a later one.",
  );

/** @param {string} type @param {SshReader} reader @param {string[]} known @returns {PublicKey} */
function readKey(type, reader, known) {
  if (!known.includes(type)) throw otherKeyType();
  const start = reader.rest;
  if (type === P256 || type === P384) demand(reader.text() === type.slice(-8));
  const parts = type === RSA ? [reader.positive(), reader.positive()] : [reader.string()];
  const blob = concat([sshStrings(encode(type)), start.subarray(0, start.length - reader.rest.length)]);
  return { type, parts, blob };
}

/** The names in a certificate's list of options. @param {Bytes} list */
function readOptions(list) {
  const reader = new SshReader(list);
  const names = [""];
  while (reader.rest.length > 0) {
    const name = reader.text();
    const values = new SshReader(reader.string()).strings().map(decode);
    demand(name > names[names.length - 1] && values.length <= 1);
    names.push(name);
  }
  return names.slice(1);
}

/** @param {Bytes} blob @param {SshReader} reader What follows the key in `blob`. */
function readCertificate(blob, reader) {
  reader.take(8); // Its serial
  const role = reader.number();
  reader.text(); // Its name
  const principals = new SshReader(reader.string()).strings().map(decode);
  const validAfter = reader.number(8);
  const validBefore = reader.number(8);
  const criticalOptions = readOptions(reader.string());
  readOptions(reader.string()); // Its extensions
  demand(reader.string().length === 0 && (role === 1 || role === 2));
  const issuer = new SshReader(reader.string());
  const authority = readKey(issuer.text(), issuer, [ED25519, P256, P384, RSA]);
  issuer.end();
  const signed = blob.subarray(0, blob.length - reader.rest.length);
  const signature = reader.string();
  return { isForUser: role === 1, principals, validAfter, validBefore, criticalOptions, authority, signed, signature };
}

/** Browsers differ on Ed25519's points of small order, with which anyone can sign. @param {Bytes} point */
function isWeakPoint(point) {
  const prime = 2n ** 255n - 19n;
  const y = BigInt(`0x${hex(point.slice().reverse())}`) % 2n ** 255n;
  const ofOrder8 = 0x7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7n;
  return y >= prime - 1n || [0n, 1n, ofOrder8, prime - ofOrder8].includes(y);
}

/** @param {PublicKey} key @param {Bytes} signature In SSH's form. @param {Bytes} message */
async function isSignedBy({ type, parts }, signature, message) {
  const reader = new SshReader(signature);
  const scheme = reader.text();
  const value = reader.string();
  reader.end();
  const { subtle } = crypto;
  if (type === RSA) {
    const bits = parts[1].length * 8 - (Math.clz32(parts[1][0]) - 24);
    if (!["rsa-sha2-256", "rsa-sha2-512"].includes(scheme) || bits < 2048 || bits > 8192) throw otherKeyType();
    const [e, n] = parts.map((it) => base64(it).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", ""));
    const method = { name: "RSASSA-PKCS1-v1_5", hash: `SHA-${scheme.slice(-3)}` };
    return subtle.verify(
      method,
      await subtle.importKey("jwk", { kty: "RSA", e, n }, method, false, ["verify"]),
      value,
      message,
    );
  }
  const [point] = parts;
  demand(scheme === type);
  if (type === ED25519) {
    demand(point.length === 32 && value.length === 64 && !isWeakPoint(point) && !isWeakPoint(value.subarray(0, 32)));
    return subtle.verify("Ed25519", await subtle.importKey("raw", point, "Ed25519", false, ["verify"]), value, message);
  }
  const bits = Number(type.slice(-3));
  const pair = new SshReader(value);
  const integers = [pair.positive(), pair.positive()];
  pair.end();
  demand(point[0] === 4 && integers.every((it) => it.length <= bits / 8));
  const padded = concat(integers.flatMap((it) => [new Uint8Array(bits / 8 - it.length), it]));
  const method = { name: "ECDSA", namedCurve: `P-${bits}`, hash: `SHA-${bits}` };
  return subtle.verify(method, await subtle.importKey("raw", point, method, false, ["verify"]), padded, message);
}

/** @param {string} armoured */
function readSignature(armoured) {
  // E-mail adds and removes these.
  const squeezed = armoured.replace(/[ \t\r\n\u00a0]/g, "");
  const body = /^-----BEGINSSHSIGNATURE-----([A-Za-z0-9+/=]+)-----ENDSSHSIGNATURE-----$/.exec(squeezed)?.[1];
  demand(body && btoa(atob(body)) === body);
  const reader = new SshReader(Uint8Array.from(atob(body), (c) => c.charCodeAt(0)));
  demand(ascii(reader.take(6)) === "SSHSIG" && reader.number() === 1);
  const blob = reader.string();
  demand(reader.text() === NAMESPACE && reader.text() === "");
  const hash = reader.text();
  const signature = reader.string();
  demand(hash === "sha256" || hash === "sha512");
  reader.end();

  const fields = new SshReader(blob);
  const type = fields.text();
  const isCertified = type.endsWith(CERTIFIED);
  if (isCertified) fields.string(); // Its nonce
  const key = readKey(isCertified ? type.slice(0, -CERTIFIED.length) : type, fields, [ED25519, P256]);
  const certificate = isCertified ? readCertificate(blob, fields) : null;
  fields.end();
  return { blob, key, certificate, hash, signature };
}

/** Who signed `file`. Whether to trust them is another question. @param {Bytes} file @param {string} armoured */
async function verifySignature(file, armoured) {
  if (!globalThis.crypto?.subtle) throw oldBrowser();
  try {
    const { blob, key, certificate, hash, signature } = readSignature(armoured);
    demand(!certificate || (await isSignedBy(certificate.authority, certificate.signature, certificate.signed)));
    const digest = new Uint8Array(await crypto.subtle.digest(`SHA-${hash.slice(3)}`, file));
    const message = concat([encode("SSHSIG"), sshStrings(encode(NAMESPACE), encode(""), encode(hash), digest)]);
    if (!(await isSignedBy(key, signature, message))) {
      throw new Unusable(
        "red",
        "Changed since it was signed",
        `It does not match its signature: one of them was altered, or the signature is another file’s. ${ASK_AGAIN}`,
      );
    }
    const print = base64(new Uint8Array(await crypto.subtle.digest("SHA-256", key.blob)));
    return { key: hex(blob), digest: hex(digest), certificate, fingerprint: `SHA256:${print.replace("=", "")}` };
  } catch (error) {
    if (error instanceof Unusable) throw error;
    if (error instanceof DOMException && error.name === "NotSupportedError") throw oldBrowser();
    throw new Unusable("red", "The signature is damaged", `Nothing shows that the file is unchanged. ${ASK_AGAIN}`);
  }
}
