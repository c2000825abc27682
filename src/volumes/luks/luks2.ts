// The header of LUKS2: two copies, each a binary block and JSON under one checksum.
import { createHash, getHashes } from 'node:crypto';
import { damaged, throwIfServerFailed, unsupported, VdmountError } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText } from '../probe/volume.js';
import { checked, counted, type KeySlot, type LuksHeader, type Pbkdf2 } from './header.js';

const BLOCK = struct('BE', {
  size: [8, 'u64'],
  sequence: [16, 'big'],
  label: [24, 48],
  hash: [72, 32],
  uuid: [168, 40],
  ownOffset: [256, 'u64'],
  checksum: [448, 64],
});
const JSON_AT = 4 * KiB;
/** The sizes that a copy may have, and so the places where the second may be. */
const COPY_SIZES = Array.from({ length: 9 }, (_, index) => (16 * KiB) << index);
const MOST_SLOTS = 32;

type KdfJson = { salt: string } & (
  | { type: 'pbkdf2'; hash: string; iterations: number }
  | { type: 'argon2i' | 'argon2id'; time: number; memory: number; cpus: number }
);

/** As it should be. Numbers of 64 bits are strings. */
interface MetadataJson {
  config: { requirements?: { mandatory?: string[] } };
  segments: Record<
    string,
    Record<'type' | 'offset' | 'size' | 'iv_tweak' | 'encryption', string> & {
      sector_size: number;
      integrity?: object;
    }
  >;
  digests: Record<string, KdfJson & { keyslots: string[]; segments: string[]; digest: string }>;
  keyslots: Record<
    string,
    {
      type: string;
      key_size: number;
      priority?: number;
      kdf: KdfJson;
      af: { stripes: number; hash: string };
      area: { offset: string; encryption: string; key_size: number };
    }
  >;
}

interface HeaderCopy {
  sequence: bigint;
  uuid: string;
  label: string;
  bytes: Buffer;
}

/** Nothing unless a sound copy lies at `offset`. */
async function copyAt(disk: Disk, offset: number): Promise<HeaderCopy | undefined> {
  const block = await readBytes(disk, offset, BLOCK.size, 'the LUKS header');
  if (!hasMagic(block, offset ? 'SKUL\xba\xbe\0\x02' : 'LUKS\xba\xbe\0\x02')) return undefined;
  const { size, sequence, ownOffset, checksum, ...texts } = BLOCK.read(block);
  const hash = paddedText(texts.hash);
  if (ownOffset !== offset || !COPY_SIZES.includes(size) || !getHashes().includes(hash)) return undefined;
  const bytes = await readBytes(disk, offset, size, 'the LUKS header');
  const sum = createHash(hash)
    .update(BLOCK.write(bytes, { checksum: Buffer.alloc(0) }))
    .digest();
  if (!sum.equals(checksum.subarray(0, sum.length))) return undefined;
  return { sequence, uuid: paddedText(texts.uuid), label: paddedText(texts.label), bytes };
}

async function newestCopy(disk: Disk): Promise<HeaderCopy> {
  const soundAt = (offset: number): Promise<HeaderCopy | undefined> =>
    copyAt(disk, offset).catch(throwIfServerFailed);
  const first = await soundAt(0);
  let second: HeaderCopy | undefined;
  for (const offset of first ? [first.bytes.length] : COPY_SIZES) second ??= await soundAt(offset);
  const newest = second && (!first || second.sequence > first.sequence) ? second : first;
  if (!newest) throw damaged('both copies of its LUKS2 header are damaged');
  return newest;
}

const figure = (text: string, what: string): number =>
  counted(/^\d+$/.test(text) ? Number(text) : text, what);

/** Throws on what is no text, where `Buffer.from` alone would allocate any object's `length`. */
const fromBase64 = (text: string): Buffer => Buffer.from(text.trim(), 'base64');

function kdfOf(kdf: KdfJson): KeySlot['kdf'] {
  const salt = fromBase64(kdf.salt);
  if (kdf.type === 'pbkdf2')
    return { type: kdf.type, hash: String(kdf.hash), iterations: kdf.iterations, salt };
  if (!['argon2i', 'argon2id'].includes(kdf.type))
    throw unsupported(`its LUKS2 header uses the key derivation ${printable(kdf.type)}`);
  return { type: kdf.type, passes: kdf.time, kibibytes: kdf.memory, lanes: kdf.cpus, salt };
}

function checkFeatures({ config, segments }: MetadataJson): void {
  const required = config.requirements?.mandatory ?? [];
  const all = Object.values(segments);
  if (required.some((name) => name.includes('reencrypt')) || all.length > 1)
    throw unsupported(
      'a LUKS2 reencryption is in progress; finish it on a copy, with cryptsetup reencrypt --resume-only',
    );
  if (all[0]!.integrity)
    throw unsupported('this LUKS2 volume uses dm-integrity, which only the kernel reads');
  const [other] = all[0]!.type === 'crypt' ? required : [all[0]!.type];
  if (other !== undefined) throw unsupported(`this LUKS2 volume needs ${printable(other)}`);
}

function headerOf({ uuid, label, bytes }: HeaderCopy): LuksHeader {
  const metadata = JSON.parse(paddedText(bytes.subarray(JSON_AT))) as MetadataJson;
  checkFeatures(metadata);
  const [id, segment] = Object.entries(metadata.segments)[0]!;
  // A slot of another digest holds a key that is bound to no data.
  const digest = Object.values(metadata.digests).find(({ segments }) => segments.includes(id))!;
  if (digest.type !== 'pbkdf2')
    throw unsupported(`its LUKS2 header uses the digest ${printable(digest.type)}`);
  counted(digest.keyslots.length, 'count of key slots', 0, MOST_SLOTS);
  const slots = digest.keyslots
    .map((slot) => metadata.keyslots[slot]!)
    .filter(({ type }) => type === 'luks2')
    .sort((a, b) => (b.priority ?? 1) - (a.priority ?? 1))
    .map(({ kdf, af, area, key_size: keyLength }): KeySlot => ({
      ...{ kdf: kdfOf(kdf), offset: figure(area.offset, 'place of a key slot'), keyLength },
      ...{ cipher: String(area.encryption), cipherKeyLength: area.key_size },
      ...{ stripes: af.stripes, stripeHash: String(af.hash) },
    }));
  return checked({
    ...{ version: 2, uuid, label: label || undefined, slots },
    cipher: String(segment.encryption),
    sectorSize: segment.sector_size,
    firstIv: figure(segment.iv_tweak, 'first IV'),
    dataOffset: figure(segment.offset, 'data offset'),
    dataSize: segment.size === 'dynamic' ? undefined : figure(segment.size, 'data size'),
    digest: { kdf: kdfOf(digest) as Pbkdf2, value: fromBase64(digest.digest) },
  });
}

export async function readLuks2(disk: Disk): Promise<LuksHeader> {
  const copy = await newestCopy(disk);
  try {
    return headerOf(copy);
  } catch (error) {
    // Any field may be missing, or of another type.
    throw error instanceof VdmountError ? error : damaged('the JSON in its LUKS2 header is malformed');
  }
}
