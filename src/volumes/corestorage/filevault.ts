// FileVault 2's keys. Each user's password wraps a key, which wraps the key of the volume.
import { createDecipheriv, hash, pbkdf2 } from 'node:crypto';
import { promisify } from 'node:util';
import { inflateSync } from 'node:zlib';
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { SectorCipher } from '../../disk/sector-cipher.js';
import { MAX_DOCUMENT, parseXml, type XmlElement } from '../../codecs/xml.js';
import type { Key } from '../system.js';
import { newestFirst, TYPE, type Metadata, type StoredObject } from './metadata.js';
import { valuesOf } from './plist.js';

/** For all users together. macOS picks some hundred thousand for each. */
const MAX_ITERATIONS = 50_000_000;
const MAX_FAMILIES = 64;
const KEY_LENGTH = 16;
const WRAPPING_IV = Buffer.alloc(8, 0xa6);

const FAMILY = struct('LE', {
  next: [96, 'big'],
  packedLength: [104, 'u32'],
  length: [108, 'u32'],
  partAt: [112, 'u32'],
  partLength: [116, 'u32'],
});
const MORE = struct('LE', { next: [64, 'big'], partLength: [72, 'u32'], padding: [76, 4] });
const USER = struct('LE', { salt: [8, 16], wrapped: [32, 24], iterations: [168, 'u32'] });
const VOLUME_KEY = struct('LE', { wrapped: [8, 24] });

function inflated(packed: Buffer): Buffer {
  try {
    return inflateSync(packed, { maxOutputLength: MAX_DOCUMENT });
  } catch {
    throw damaged('the list of keys does not decompress');
  }
}

/** A list with many users is compressed, and goes on in further objects. */
function listIn({ bytes }: StoredObject, { objects }: Metadata): XmlElement {
  const { packedLength, length, partAt, partLength, next: second } = FAMILY.read(bytes);
  const parts = [bytes.subarray(partAt, partAt + partLength)];
  if (packedLength === length) return parseXml(parts[0]!, 'the list of keys');
  for (let next = second; next !== 0n;) {
    const more = objects.get(next);
    if (more?.type !== TYPE.more || parts.length > objects.size)
      throw damaged('the list of keys is not whole');
    const header = MORE.read(more.bytes);
    parts.push(more.bytes.subarray(MORE.size, MORE.size + header.partLength));
    next = header.next;
  }
  return parseXml(inflated(Buffer.concat(parts)), 'the list of keys');
}

/** Nothing for a startup disk, whose list is wiped here and kept in a file. */
export function keyListOf(metadata: Metadata, family: string): XmlElement | undefined {
  const families = [...metadata.objects.values()].filter(({ type }) => type === TYPE.family);
  for (const object of families.sort(newestFirst).slice(0, MAX_FAMILIES)) {
    const list = listIn(object, metadata);
    if (valuesOf(list, 'com.apple.corestorage.lvf.uuid').includes(family)) return list;
  }
  return undefined;
}

/** The list in EncryptedRoot.plist.wipekey, if `file` is that of this disk. */
export function keyListInFile(file: Buffer, { key }: Metadata): XmlElement | undefined {
  if (file.length < KEY_LENGTH) return undefined;
  const xts = createDecipheriv('aes-128-xts', Buffer.concat([key], 2 * KEY_LENGTH), Buffer.alloc(16));
  const text = xts.update(file);
  const end = text.lastIndexOf('</plist>');
  return end < 0 ? undefined : parseXml(text.subarray(0, end + '</plist>'.length), 'the list of keys');
}

function recordsOf(list: XmlElement, key: string): Buffer[] {
  return valuesOf(list, key).flatMap((text) => (text ? [Buffer.from(text, 'base64')] : []));
}

export const volumeKeysOf = (list: XmlElement): Buffer[] => recordsOf(list, 'KEKWrappedVolumeKeyStruct');

function unwrap(key: Buffer, wrapped: Buffer): Buffer | undefined {
  try {
    return createDecipheriv('id-aes128-wrap', key, WRAPPING_IV).update(wrapped);
  } catch {
    return undefined;
  }
}

/** A recovery key is one more user's password. */
export async function tryKey(
  list: XmlElement,
  family: string,
  { passphrases }: Key,
): Promise<SectorCipher | undefined> {
  const users = recordsOf(list, 'PassphraseWrappedKEKStruct').map((bytes) => USER.read(bytes));
  if (users.reduce((sum, { iterations }) => sum + iterations, 0) > MAX_ITERATIONS)
    throw unsupported(`its passwords take more than ${MAX_ITERATIONS} iterations`);
  for (const passphrase of passphrases) {
    for (const { salt, iterations, wrapped } of users.filter(({ iterations }) => iterations > 0)) {
      const outer = unwrap(
        await promisify(pbkdf2)(passphrase, salt, iterations, KEY_LENGTH, 'sha256'),
        wrapped,
      );
      const key =
        outer &&
        volumeKeysOf(list)
          .map((bytes) => unwrap(outer, VOLUME_KEY.read(bytes).wrapped))
          .find(Boolean);
      if (!key) continue;
      const tweak = hash(
        'sha256',
        Buffer.concat([key, Buffer.from(family.replaceAll('-', ''), 'hex')]),
        'buffer',
      );
      return new SectorCipher({
        name: 'aes-128-xts',
        key: Buffer.concat([key, tweak], 2 * KEY_LENGTH),
        sectorSize: SECTOR,
      });
    }
  }
  return undefined;
}
