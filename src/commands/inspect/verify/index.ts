// Reads a whole image once, hashing it and noting what is damaged.
import type { Disk } from '../../../disk/disk.js';
import { joinAll, pause } from '../../../disk/io.js';
import { silentLog, type Log, type Progress } from '../../../base/report.js';
import { addRange, type Range } from '../../../disk/salvage.js';
import { MiB } from '../../../base/units.js';
import { readContents } from '../../../volumes/partitions/contents.js';
import { openDisks } from '../../../exports/index.js';
import { withSession, type OpenOptions } from '../../../open/session.js';
import { ChecksumCheck, type CheckedChecksum } from './checksums.js';
import { startHasher } from './hashing.js';

export const DIGESTS = ['md5', 'sha1', 'sha256'] as const;
export type Digest = (typeof DIGESTS)[number];

export interface VerifyOptions extends OpenOptions {
  /** What to compute; all three by default. A digest that the image stores is always computed. */
  digests?: Digest[];
  progress?: Progress;
}

export interface Verification {
  image: string;
  format: string;
  size: number;
  /** `unverified`: all was read without damage, but the image itself stores no hash or checksum to compare with. */
  result: 'verified' | 'unverified' | 'mismatch' | 'damaged';
  /** In lower-case hex, with zeros in place of `badRanges`. */
  hashes: Partial<Record<Digest, { computed: string; stored?: string; matches?: boolean }>>;
  /** The other checksums that the image, its wrappers and its parents store. */
  checksums: CheckedChecksum[];
  /** What could not be read from the image, in order, with neighbours merged. */
  badRanges: Range[];
  /** What is wrong: each cause of a bad range, and damage that cost no data. */
  damage: string[];
  /** What the acquiring tool could not read from the original. The stored hashes cover its filler. */
  acquisitionErrors: Range[];
  /** The same as a count of sectors, where the format does not say which. */
  unreadSectors?: number;
  /** Says so if the disk is shorter than its own partition table or volume. The hashes may match all the same. */
  truncation?: string;
}

/** Pieces go round a ring, so that reading and the faster digests can run ahead of the slowest. */
const PIECE = 2 * MiB;
const RING = 6;
const MOST_CAUSES = 100;

async function hashDisk(
  disk: Disk,
  digests: Digest[],
  onPiece: (piece: Buffer, offset: number) => Promise<void>,
): Promise<string[]> {
  const hashers = digests.map(startHasher);
  const ring = Buffer.from(new SharedArrayBuffer(RING * PIECE));
  const hashing: Promise<unknown>[] = [];
  try {
    for (let offset = 0; offset < disk.size; offset += PIECE) {
      if (hashing.length === RING) await hashing.shift();
      const piece = ring.subarray(offset % ring.length).subarray(0, Math.min(PIECE, disk.size - offset));
      await disk.read(piece, offset);
      const hashed = joinAll(hashers.map((hasher) => hasher.update(piece)));
      // A failure is thrown when the ring comes round, or by `digest`.
      hashed.catch(() => {});
      hashing.push(hashed);
      await onPiece(piece, offset);
    }
    return await Promise.all(hashers.map((hasher) => hasher.digest()));
  } finally {
    await Promise.all(hashers.map((hasher) => hasher.close()));
  }
}

/** A log that takes the reports of damage for itself, and passes on the rest. */
function damageLog(rest: Log, badRanges: Range[], damage: Set<string>): Log {
  return {
    debug: (fields, message) => rest.debug(fields, message),
    info: (fields, message) => rest.info(fields, message),
    error: (fields, message) => rest.error(fields, message),
    warn(fields, message) {
      const { event, offset, length, reason = message } = fields;
      if (event !== 'substitution' && event !== 'damage') return rest.warn(fields, message);
      if (event === 'substitution') addRange(badRanges, offset as number, length as number);
      if (damage.size < MOST_CAUSES) damage.add(reason as string);
    },
  };
}

/** Damage to the image is a result. A source that fails, or an image that does not open, throws. */
export function verify(name: string, options: VerifyOptions = {}): Promise<Verification> {
  const badRanges: Range[] = [];
  const damage = new Set<string>();
  const log = damageLog(options.log ?? silentLog, badRanges, damage);
  return withSession({ ...options, log }, async (session) => {
    const { top: layer } = await openDisks(session, {
      image: name,
      options: { ...options, onCorrupt: 'zero' },
    });
    const { disk, label, format, evidence } = layer;
    const digests = DIGESTS.filter(
      (digest) => (options.digests ?? DIGESTS).includes(digest) || evidence?.hashes[digest],
    );
    const check = await ChecksumCheck.of(layer);
    let done = 0;
    function advance(bytes: number): Promise<void> {
      options.progress?.((done += bytes), disk.size + check.extraLength);
      return pause(options.signal);
    }
    const values = await hashDisk(disk, digests, (piece, offset) => {
      check.take(piece, offset);
      return advance(piece.length);
    });
    // What is found bad from here on may lie in a parent, where the image hides it.
    const badOnDisk = [...badRanges];
    const checksums = await check.finish(advance);
    const { truncation } = await readContents(layer);
    if (truncation) log.warn({ event: 'partitions' }, `${label}: ${truncation}`);

    const hashes: Verification['hashes'] = {};
    for (const [index, digest] of digests.entries()) {
      const [computed, stored] = [values[index]!, evidence?.hashes[digest]];
      hashes[digest] = stored ? { computed, stored, matches: computed === stored } : { computed };
    }
    // A parent's checksum can fail the image, but does not vouch for it.
    const telling = checksums.filter(({ image, matches }) => image === label || !matches);
    const matches = [...Object.values(hashes), ...telling].map((hash) => hash.matches);
    let result: Verification['result'] = matches.includes(true) ? 'verified' : 'unverified';
    if (matches.includes(false)) result = 'mismatch';
    if (damage.size > 0) result = 'damaged';
    return {
      image: label,
      format,
      size: disk.size,
      result,
      hashes,
      checksums,
      badRanges: badOnDisk,
      damage: [...damage],
      acquisitionErrors: evidence?.acquisitionErrors ?? [],
      unreadSectors: evidence?.unreadSectors,
      truncation,
    };
  });
}
