// Each protector seals the master key under a key of its own, and the master key seals the key of the sectors.
import { createDecipheriv, hash } from 'node:crypto';
import { damaged, unsupported } from '../../base/error.js';
import { guidText } from '../../base/guid.js';
import { struct } from '../../base/struct.js';
import type { Key } from '../system.js';
import { DATASET, entriesIn, ROLE, TYPE, type TaggedEntry, type Metadata } from './metadata.js';
import { stretch } from './stretch.js';

/** Each one that takes a password costs a second for each key. */
const MAX_PROTECTORS = 32;
const KEY_LENGTH = 32;

const PROTECTOR = struct('LE', { guid: [0, 16], kind: [26, 'u16'] });
const EXTERNAL_KEY = struct('LE', { guid: [0, 16], created: [16, 'big'] });
const STRETCH = struct('LE', { salt: [4, 16] });
const SEALED = struct('LE', { nonce: [0, 12], tag: [12, 16] });
const KEY = struct('LE', { method: [0, 'u16'], flags: [2, 'u16'] });

const KIND = { clear: 0, startupKey: 0x200, recovery: 0x800, password: 0x2000 };
const KIND_NAMES = new Map([
  [KIND.clear, 'clear key'],
  [0x100, 'TPM'],
  [KIND.startupKey, 'key file'],
  [0x300, 'TPM and key file'],
  [0x500, 'TPM and PIN'],
  [0x700, 'TPM, PIN and key file'],
  [KIND.recovery, 'recovery password'],
  [0x1000, 'smart card'],
  [KIND.password, 'password'],
]);

export interface Protector {
  /** Windows shows it as the key's ID, and names a `.bek` file by it. */
  id: string;
  kind: number;
  entries: TaggedEntry[];
}

export interface VolumeKey {
  method: number;
  bytes: Buffer;
}

const ofType = (entries: TaggedEntry[], type: number): Buffer | undefined =>
  entries.find((entry) => entry.type === type)?.data;
const keyAmong = (entries: TaggedEntry[]): Buffer | undefined =>
  ofType(entries, TYPE.key)?.subarray(KEY.size);
const sha256 = (bytes: Buffer): Buffer => hash('sha256', bytes, 'buffer');

export function protectorsOf({ entries }: Metadata): Protector[] {
  const found = entries.filter(({ role, type }) => role === ROLE.masterKey && type === TYPE.protector);
  if (found.length > MAX_PROTECTORS) throw unsupported(`it has more than ${MAX_PROTECTORS} protectors`);
  return found.map(({ data }) => {
    const { guid, kind } = PROTECTOR.read(data);
    return { id: guidText(guid).toUpperCase(), kind, entries: entriesIn(data.subarray(PROTECTOR.size)) };
  });
}

export function describeProtector({ id, kind }: Protector): string {
  return `${KIND_NAMES.get(kind) ?? `kind 0x${kind.toString(16)}`} ${id}`;
}

/** What a person would have to bring, of those things that open it away from its computer. */
export function keysThatOpen(protectors: Protector[]): string[] {
  const names = protectors.flatMap(({ id, kind }) => {
    if (kind === KIND.password) return 'its password';
    if (kind === KIND.recovery) return `the recovery password with the ID ${id}`;
    return kind === KIND.startupKey ? `${id}.BEK` : [];
  });
  return [...new Set(names)];
}

/** The entries that AES-CCM holds, or nothing if the key is wrong. */
function unseal(sealed: Buffer | undefined, key: Buffer | undefined): TaggedEntry[] | undefined {
  if (!sealed || key?.length !== KEY_LENGTH) return undefined;
  const { nonce, tag } = SEALED.read(sealed);
  const decipher = createDecipheriv('aes-256-ccm', key, nonce, { authTagLength: tag.length }).setAuthTag(tag);
  try {
    return entriesIn(Buffer.concat([decipher.update(sealed.subarray(SEALED.size)), decipher.final()]));
  } catch {
    return undefined;
  }
}

function openWith(metadata: Metadata, protector: Protector, key: Buffer | undefined): VolumeKey | undefined {
  const master = unseal(ofType(protector.entries, TYPE.sealed), key);
  if (!master) return undefined;
  const keys = metadata.entries.filter(({ role }) => role === ROLE.volumeKey);
  const found = ofType(unseal(ofType(keys, TYPE.sealed), keyAmong(master)) ?? [], TYPE.key);
  if (!found) throw damaged('the key fits, but what it protects does not open the volume');
  return { method: KEY.read(found).method, bytes: found.subarray(KEY.size) };
}

/** Eight groups, each eleven times a 16-bit number. They may stand in other text, as in the file that Windows saves. */
function recoveryKeysIn(text: string): Buffer[] {
  return [...text.matchAll(/(?<!\d)\d{6}(?:[- ]?\d{6}){7}(?!\d)/g)].flatMap(([digits]) => {
    const words = digits.match(/\d{6}/g)!.map((group) => Number(group) / 11);
    if (!words.every((word) => Number.isInteger(word) && word < 2 ** 16)) return [];
    return Buffer.from(Uint16Array.from(words).buffer);
  });
}

function keyInBekFile(file: Buffer): Buffer | undefined {
  const external = ofType(entriesIn(file.subarray(DATASET.size)), TYPE.externalKey);
  return external && keyAmong(entriesIn(external.subarray(EXTERNAL_KEY.size)));
}

/** The digests to stretch for a protector of this kind, each once. */
function secretsFor(kind: number, { passphrases }: Key): Buffer[] {
  if (kind === KIND.password) return passphrases.map((text) => sha256(sha256(Buffer.from(text, 'utf16le'))));
  return kind === KIND.recovery ? recoveryKeysIn(passphrases.at(-1) ?? '').map(sha256) : [];
}

export async function tryKey(
  metadata: Metadata,
  key: Key,
  signal: AbortSignal,
): Promise<VolumeKey | undefined> {
  const external = keyInBekFile(key.bytes);
  // Passwords come last: any text may be one, so each try costs its second.
  for (const protector of protectorsOf(metadata).sort((one, other) => one.kind - other.kind)) {
    let opened = openWith(metadata, protector, external);
    const salted = ofType(protector.entries, TYPE.stretch);
    for (const secret of salted ? secretsFor(protector.kind, key) : [])
      opened ??= openWith(metadata, protector, await stretch(secret, STRETCH.read(salted!).salt, signal));
    if (opened) return opened;
  }
  return undefined;
}

/** While protection is suspended, a key lies beside what it seals. */
export function tryClearKey(metadata: Metadata): VolumeKey | undefined {
  const clear = protectorsOf(metadata).find(({ kind }) => kind === KIND.clear);
  return clear && openWith(metadata, clear, keyAmong(clear.entries));
}
