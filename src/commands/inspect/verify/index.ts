// Reads each disk of an image once, hashing it and noting what is damaged.
import { explain, throwIfServerFailed } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { silentLog, withWarn, type Log, type Progress } from '../../../base/report.js';
import { addRange, type Range } from '../../../disk/salvage.js';
import { openDisks } from '../../../exports/index.js';
import type { OpenLayer } from '../../../open/chain.js';
import { withSession, type OpenOptions, type Session } from '../../../open/session.js';
import { noteTruncation } from '../../../open/whole.js';
import { ChecksumCheck, type CheckedChecksum } from '../../checksums/index.js';
import { offersOf } from '../../checksums/offers.js';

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
  /** Why the disk is not known to be whole, which makes it `damaged`. */
  incomplete: string[];
}

/** One of the disks of an image that holds several. `disk` is its value of --disk. */
export type DiskVerification = { disk: string } & (Verification | { result: 'damaged'; failure: string });

export interface SeveralVerified {
  image: string;
  /** The worst of theirs. */
  result: Verification['result'];
  disks: DiskVerification[];
}

const MOST_CAUSES = 100;
const WORST_FIRST = ['damaged', 'mismatch', 'unverified', 'verified'] as const;

/** Verifies the disks of one image, one after another. */
class Verifier {
  /** The same for each session, so that a passphrase is asked for once. */
  readonly #options: Readonly<VerifyOptions>;
  /** The checksums of files beside the disks that an earlier disk has checked. */
  readonly #checked = new Set<string>();
  #badRanges: Range[] = [];
  #damage = new Set<string>();

  constructor(
    private readonly name: string,
    options: VerifyOptions,
  ) {
    this.#options = Object.freeze({ ...options, log: this.#takingDamage(options.log ?? silentLog) });
  }

  /** Where `disk` still leaves a choice, the values of --disk to choose from. */
  verify(disk?: string): Promise<Verification | { label: string; unchosen: string[] }> {
    [this.#badRanges, this.#damage] = [[], new Set()];
    return withSession(this.#options, async (session) => {
      const options = { ...this.#options, disk, onCorrupt: 'zero' as const, luksFile: 'stored' as const };
      const { top, requireKeysUsed } = await openDisks(session, { image: this.name, options });
      const { label, unchosen } = top;
      // Of several disks, a later one may need the key.
      if (!unchosen && disk === this.#options.disk) await requireKeysUsed();
      return unchosen ? { label, unchosen } : this.#read(session, top);
    });
  }

  /** A disk that does not open does not keep the others from being checked. */
  async *each(disks: string[]): AsyncIterable<DiskVerification> {
    for (const disk of disks) {
      try {
        const found = await this.verify(disk);
        if ('unchosen' in found) yield* this.each(found.unchosen);
        else yield { disk, ...found };
      } catch (error) {
        this.#options.signal?.throwIfAborted();
        throwIfServerFailed(error);
        yield { disk, result: 'damaged', failure: explain(error).message };
      }
    }
  }

  /** A log that takes the reports of damage for itself, and passes on the rest. */
  #takingDamage(rest: Log): Log {
    return withWarn(rest, (fields, message) => {
      const { event, offset, length, reason = message, unchosen } = fields;
      if (unchosen) return;
      if (event !== 'substitution' && event !== 'damage') return rest.warn(fields, message);
      if (event === 'substitution') addRange(this.#badRanges, offset as number, length as number);
      if (this.#damage.size < MOST_CAUSES) this.#damage.add(reason as string);
    });
  }

  async #read(session: Session, layer: OpenLayer): Promise<Verification> {
    const { progress, signal, digests: wanted = DIGESTS } = this.#options;
    const { disk, label, format, evidence } = layer;
    const offers = (await offersOf(layer)).filter(
      (offer) => !(offer.acquired && offer.layer === layer) && !this.#checked.has(offer.key),
    );
    let done = 0;
    const check: ChecksumCheck = new ChecksumCheck(session, offers, { disk }, (bytes) => {
      progress?.((done += bytes), disk.size + check.extraLength);
      return pause(signal);
    });
    const digests = DIGESTS.filter((digest) => wanted.includes(digest) || evidence?.hashes[digest]);
    const values = digests.map((digest) => check.ofDisk.add(digest));
    await check.ofDisk.finish();
    // What is found bad from here on may lie in a parent, where the image hides it.
    const badRanges = [...this.#badRanges];
    await check.readOthers();
    const checksums = await check.results();
    const truncation = await noteTruncation(session, layer);
    for (const { checksum, key } of offers) if ('open' in checksum) this.#checked.add(key);

    const hashes: Verification['hashes'] = {};
    for (const [index, digest] of digests.entries()) {
      const [computed, stored] = [await values[index]!(), evidence?.hashes[digest]];
      hashes[digest] = stored ? { computed, stored, matches: computed === stored } : { computed };
    }
    // The checksum of a parent, or of a file beside the image, can fail the image but does not vouch for it.
    const telling = checksums.filter(
      ({ image, matches }, index) => !matches || (image === label && !('open' in offers[index]!.checksum)),
    );
    const matches = [...Object.values(hashes), ...telling].map((hash) => hash.matches);
    let result: Verification['result'] = matches.includes(true) ? 'verified' : 'unverified';
    if (matches.includes(false)) result = 'mismatch';
    if (this.#damage.size > 0 || session.incomplete.size > 0) result = 'damaged';
    return {
      image: label,
      format,
      size: disk.size,
      result,
      hashes,
      checksums,
      badRanges,
      damage: [...this.#damage],
      acquisitionErrors: evidence?.acquisitionErrors ?? [],
      unreadSectors: evidence?.unreadSectors,
      truncation,
      incomplete: [...session.incomplete],
    };
  }
}

/** Damage to the image is a result. A source that fails, or an image that does not open, throws. */
export async function verify(
  name: string,
  options: VerifyOptions = {},
): Promise<Verification | SeveralVerified> {
  const verifier = new Verifier(name, options);
  const found = await verifier.verify(options.disk);
  if (!('unchosen' in found)) return found;
  const disks: DiskVerification[] = [];
  for await (const disk of verifier.each(found.unchosen)) disks.push(disk);
  const result = WORST_FIRST.find((worst) => disks.some((disk) => disk.result === worst))!;
  return { image: found.label, result, disks };
}
