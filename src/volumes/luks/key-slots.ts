// From a passphrase to the volume's key.
import { pbkdf2, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { fromErrno, unsupported } from '../../base/error.js';
import { alignUp, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { nativeArgon2 } from '../../native/argon2.js';
import type { Key } from '../system.js';
import { cipherOf, digestWith } from './cipher.js';
import type { KeySlot, LuksHeader } from './header.js';

const ARGON2_TYPES = { argon2i: 1, argon2id: 2 };

async function derive(kdf: KeySlot['kdf'], secret: Buffer, length: number): Promise<Buffer> {
  if (kdf.type === 'pbkdf2') return promisify(pbkdf2)(secret, kdf.salt, kdf.iterations, length, kdf.hash);
  const { type, passes, kibibytes, lanes, salt } = kdf;
  const key = Buffer.alloc(length);
  const deriving = nativeArgon2.argon2(secret, salt, key, ARGON2_TYPES[type], passes, kibibytes, lanes);
  if (!deriving) throw unsupported('its key needs Argon2, so install libargon2 (Debian: libargon2-1)');
  const status = await deriving;
  if (status < 0) throw fromErrno(status);
  return key;
}

/** Each piece of the hash's length is replaced by the hash of its number and itself. */
function diffuse(block: Buffer, hash: string): void {
  const number = Buffer.alloc(4);
  for (let [at, index, step] = [0, 0, digestWith(hash).length]; at < block.length; at += step) {
    number.writeUInt32BE(index++);
    digestWith(hash, number, block.subarray(at, at + step)).copy(block, at);
  }
}

function merged(material: Buffer, { keyLength, stripes, stripeHash }: KeySlot): Buffer {
  const key = Buffer.alloc(keyLength);
  for (let stripe = 0; stripe < stripes; stripe++) {
    if (stripe > 0) diffuse(key, stripeHash);
    for (let at = 0; at < keyLength; at++) key[at]! ^= material[stripe * keyLength + at]!;
  }
  return key;
}

export function materialSize({ keyLength, stripes }: KeySlot): number {
  return alignUp(keyLength * stripes, SECTOR);
}

const sectorsOf = (slot: KeySlot): Parameters<typeof cipherOf>[2] => ({
  sectorSize: SECTOR,
  firstIv: 0,
  size: materialSize(slot),
});

/** Throws if no passphrase could open the header here, so that none is asked for in vain. */
export function checkAlgorithms(header: LuksHeader, size: number): void {
  digestWith(header.digest.kdf.hash);
  for (const slot of header.slots) {
    digestWith(slot.stripeHash);
    if (slot.kdf.type === 'pbkdf2') digestWith(slot.kdf.hash);
    cipherOf(slot.cipher, randomBytes(slot.cipherKeyLength), sectorsOf(slot));
    cipherOf(header.cipher, randomBytes(slot.keyLength), { ...header, size });
  }
}

async function keyInSlot(
  disk: Disk,
  { digest }: LuksHeader,
  slot: KeySlot,
  secret: Buffer,
): Promise<Buffer | undefined> {
  const material = await readBytes(disk, slot.offset, materialSize(slot), 'a LUKS key slot');
  const slotKey = await derive(slot.kdf, secret, slot.cipherKeyLength);
  await cipherOf(slot.cipher, slotKey, sectorsOf(slot)).decrypt(material, 0);
  const key = merged(material, slot);
  material.fill(0);
  return (await derive(digest.kdf, key, digest.value.length)).equals(digest.value) ? key : undefined;
}

/** The volume's key, if `given` opens any slot of the header, which lies on `disk`. */
export async function volumeKey(
  disk: Disk,
  header: LuksHeader,
  given: Key,
  signal?: AbortSignal,
): Promise<Buffer | undefined> {
  const texts = given.passphrases.map((text) => Buffer.from(text));
  for (const secret of texts.some((text) => text.equals(given.bytes)) ? texts : [...texts, given.bytes]) {
    for (const slot of header.slots) {
      signal?.throwIfAborted();
      const key = await keyInSlot(disk, header, slot, secret);
      if (key) return key;
    }
  }
  return undefined;
}
