// What the headers of LUKS 1 and 2 have in common.
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';

/** A hostile header must not keep us for hours. cryptsetup aims at two seconds, and these are some hundred times that. */
const MOST_ITERATIONS = 500_000_000;
const MOST_ARGON_WORK_KIB = 2 ** 28;
/** cryptsetup's own limits. */
const MOST_ARGON_KIB = 4 * MiB;
const MOST_LANES = 64;
const LONGEST_KEY = 512;
const MOST_STRIPES = 4000;

export interface Pbkdf2 {
  type: 'pbkdf2';
  hash: string;
  iterations: number;
  salt: Buffer;
}

export interface Argon2 {
  type: 'argon2i' | 'argon2id';
  passes: number;
  kibibytes: number;
  lanes: number;
  salt: Buffer;
}

/** The volume's key, split into stripes and encrypted under a passphrase. */
export interface KeySlot {
  kdf: Pbkdf2 | Argon2;
  offset: number;
  /** The cipher of the stripes, and the length of its key. */
  cipher: string;
  cipherKeyLength: number;
  /** The length of the volume's key. */
  keyLength: number;
  stripes: number;
  stripeHash: string;
}

export interface LuksHeader {
  version: 1 | 2;
  uuid: string;
  label?: string;
  /** As dm-crypt spells it: `aes-xts-plain64`. */
  cipher: string;
  sectorSize: number;
  firstIv: number;
  dataOffset: number;
  /** By default the data runs to the end. */
  dataSize?: number;
  slots: KeySlot[];
  /** What the volume's key derives to. */
  digest: { kdf: Pbkdf2; value: Buffer };
}

export function counted(value: unknown, what: string, least = 0, most = Number.MAX_SAFE_INTEGER): number {
  if (Number.isSafeInteger(value) && Number(value) >= least && Number(value) <= most) return Number(value);
  throw damaged(`its LUKS header has an impossible ${what} (${printable(String(value).slice(0, 40))})`);
}

function checkKdf(kdf: KeySlot['kdf']): void {
  const tooSlow = unsupported('its LUKS header asks for a key derivation that would take too long');
  if (kdf.type === 'pbkdf2') {
    if (counted(kdf.iterations, 'count of iterations', 1) > MOST_ITERATIONS) throw tooSlow;
    return;
  }
  const lanes = counted(kdf.lanes, 'count of Argon2 threads', 1, MOST_LANES);
  const memory = counted(kdf.kibibytes, 'Argon2 memory', 8 * lanes, MOST_ARGON_KIB);
  if (counted(kdf.passes, 'count of Argon2 passes', 1) * memory > MOST_ARGON_WORK_KIB) throw tooSlow;
}

/** Throws unless its figures are within bounds. */
export function checked(header: LuksHeader): LuksHeader {
  const { slots, digest, sectorSize } = header;
  if (![512, 1024, 2048, 4096].includes(sectorSize)) counted(sectorSize, 'sector size', Infinity);
  // A short digest would let a wrong key pass.
  counted(digest.value.length, 'length of digest', 16, 64);
  checkKdf(digest.kdf);
  for (const slot of slots) {
    checkKdf(slot.kdf);
    counted(slot.stripes, 'count of stripes', 1, MOST_STRIPES);
    for (const length of [slot.keyLength, slot.cipherKeyLength])
      counted(length, 'key length', 1, LONGEST_KEY);
  }
  return header;
}
