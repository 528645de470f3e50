// Bytes, their encodings, and BLAKE3, which WebCrypto lacks.
"use strict";

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */
/** @typedef {"red" | "amber" | "blue" | "green"} Tone A certificate's colours. */

const MIB = 1 << 20;

/** Why a file shows nothing, in words for the reader. */
class Unusable extends Error {
  /** @param {Tone} tone @param {string} headline @param {string} advice */
  constructor(tone, headline, advice) {
    super(advice);
    this.tone = tone;
    this.headline = headline;
  }
}

/** @param {string} text */
const encode = (text) => new TextEncoder().encode(text);
/** Throws unless it is UTF-8. A byte-order mark stays. @param {Bytes} bytes */
const decode = (bytes) => new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
/** One character for each byte. @param {Bytes} bytes */
const ascii = (bytes) => new TextDecoder("latin1").decode(bytes);
/** @param {Bytes} bytes */
const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
/** @param {Bytes} bytes */
const base64 = (bytes) => btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
/** @param {Bytes} bytes @param {string} text */
const startsWith = (bytes, text, at = 0) => [...text].every((c, i) => bytes[at + i] === c.charCodeAt(0));

/** Where `text` first stands, or -1. @param {Bytes} bytes @param {string} text */
function indexOfText(bytes, text, from = 0) {
  const wanted = encode(text);
  let at = bytes.indexOf(wanted[0], from);
  while (at >= 0 && !wanted.every((byte, i) => bytes[at + i] === byte)) at = bytes.indexOf(wanted[0], at + 1);
  return at;
}

/** @param {Bytes[]} parts */
function concat(parts) {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** @param {unknown} condition @returns {asserts condition} */
function demand(condition) {
  if (!condition) throw new Error("malformed");
}

/** Reads SSH's data types (RFC 4251, section 5), and throws at any other spelling of them. */
class SshReader {
  /** @param {Bytes} bytes */
  constructor(bytes) {
    this.rest = bytes;
  }
  /** @param {number} length */
  take(length) {
    demand(length <= this.rest.length);
    const taken = this.rest.subarray(0, length);
    this.rest = this.rest.subarray(length);
    return taken;
  }
  number(length = 4) {
    return this.take(length).reduce((sum, byte) => sum * 256 + byte, 0);
  }
  string() {
    return this.take(this.number());
  }
  text() {
    return decode(this.string());
  }
  /** A positive mpint, without the byte that holds its sign. */
  positive() {
    const bytes = this.string();
    demand(bytes[0] === 0 ? bytes[1] >= 0x80 : bytes[0] < 0x80);
    return bytes.subarray(bytes[0] === 0 ? 1 : 0);
  }
  /** The strings that fill the rest. */
  strings() {
    const all = [];
    while (this.rest.length > 0) all.push(this.string());
    return all;
  }
  end() {
    demand(this.rest.length === 0);
  }
}

/** @param {Bytes[]} parts */
function sshStrings(...parts) {
  return concat(parts.flatMap((part) => [Uint8Array.from([24, 16, 8, 0], (bits) => part.length >>> bits), part]));
}

const BLAKE3_IV = [0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19];
const BLAKE3_ORDER = [2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8];

/**
 * The compression function (BLAKE3 specification, section 2.2).
 * @param {number[]} chain @param {number[]} words @param {number} counter @param {number} length @param {number} flags
 */
function compress(chain, words, counter, length, flags) {
  const v = [...chain, ...BLAKE3_IV.slice(0, 4), counter, 0, length, flags];
  /** @type {(a: number, b: number, word: number, to: number, bits: number) => void} */
  const mix = (a, b, word, to, bits) => {
    v[a] = (v[a] + v[b] + word) | 0;
    v[to] = ((v[to] ^ v[a]) >>> bits) | ((v[to] ^ v[a]) << (32 - bits));
  };
  for (let round = 0; round < 7; round++) {
    // Four columns, then four diagonals.
    for (let step = 0; step < 8; step++) {
      const a = step % 4;
      const slant = step >> 2;
      const b = 4 + ((a + slant) % 4);
      const c = 8 + ((a + 2 * slant) % 4);
      const d = 12 + ((a + 3 * slant) % 4);
      mix(a, b, words[2 * step], d, 16);
      mix(c, d, 0, b, 12);
      mix(a, b, words[2 * step + 1], d, 8);
      mix(c, d, 0, b, 7);
    }
    words = BLAKE3_ORDER.map((index) => words[index]);
  }
  return chain.map((_, i) => v[i] ^ v[i + 8]);
}

/** An account names its evidence by this. @param {Bytes} file */
function blake3(file) {
  const [CHUNK, BLOCK, START, END, PARENT, ROOT] = [1024, 64, 1, 2, 4, 8];
  /** @type {(from: number, to: number, root: number) => number[]} */
  const subtree = (from, to, root) => {
    if (to - from > CHUNK) {
      const middle = from + 2 ** (31 - Math.clz32(to - from - 1));
      return compress(BLAKE3_IV, [...subtree(from, middle, 0), ...subtree(middle, to, 0)], 0, BLOCK, PARENT | root);
    }
    let chain = BLAKE3_IV;
    for (let at = from; at === from || at < to; at += BLOCK) {
      const length = Math.min(BLOCK, to - at);
      const words = Array(16).fill(0);
      for (let i = 0; i < length; i++) words[i >> 2] |= file[at + i] << (8 * (i % 4));
      chain = compress(
        chain,
        words,
        from / CHUNK,
        length,
        (at === from ? START : 0) | (at + BLOCK >= to ? END | root : 0),
      );
    }
    return chain;
  };
  return hex(
    Uint8Array.from(subtree(0, file.length, ROOT).flatMap((word) => [word, word >> 8, word >> 16, word >> 24])),
  );
}
