// Reads each disk of an image once, hashing it and noting what is damaged.
import { explain, throwIfServerFailed } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { silentLog, withWarn, type Log, type Progress } from '../../../base/report.js';
import { addRange, type Range } from '../../../disk/salvage.js';
import { openDisks } from '../../../exports/index.js';
import type { OpenLayer } from '../../../open/chain.js';
import { withSession, type OpenOptions, type Session } from '../../../open/session.js';
import { noteTruncation } from '../../../open/whole.js';
import type { AuditOptions } from '../../../options/mount.js';
import { DIGESTS, type Digest } from '../../checksums/digests.js';
import { ChecksumCheck, type CheckedChecksum } from '../../checksums/index.js';
import { offersOf } from '../../checksums/offers.js';
import { noteCause, provenanceOf, stampSince, type Provenance, type Stamp } from '../../report.js';
import { audited, type Trail } from '../../trail.js';
import { readPublished, type ExpectedDigest, type PublishedDigests } from './expect.js';
import { FileHasher, type Digests } from './files.js';
import { othersWordOn } from './others.js';

const USUAL_DIGESTS: Digest[] = ['md5', 'sha1', 'sha256'];

export interface VerifyOptions extends OpenOptions, AuditOptions {
  /** What to compute; MD5, SHA-1 and SHA-256 by default. One that is stored or expected is always computed. */
  digests?: Digest[];
  /** Published digests, and lists of them. */
  expect?: string[];
  progress?: Progress;
}

export interface Verification extends Provenance {
  image: string;
  format: string;
  size: number;
  /** `unverified`: all was read without damage, but no stored or published digest covers the whole image. */
  result: 'verified' | 'unverified' | 'mismatch' | 'damaged';
  /** In lower-case hex, with zeros in place of `badRanges`. */
  hashes: Partial<Record<Digest, { computed: string; stored?: string; matches?: boolean }>>;
  /** The other checksums that the image, its wrappers and its parents store, and those of manifests beside it. */
  checksums: CheckedChecksum[];
  /** What came of --expect. */
  expected: ExpectedDigest[];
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

export interface SeveralVerified extends Stamp {
  image: string;
  /** The worst of theirs. */
  result: Verification['result'];
  disks: DiskVerification[];
}

const WORST_FIRST = ['damaged', 'mismatch', 'unverified', 'verified'] as const;

/** Verifies the disks of one image, one after another. */
class Verifier {
  /** The same for each session, so that a passphrase is asked for once. */
  readonly #options: Readonly<VerifyOptions>;
  /** The checksums of files beside the disks that an earlier disk has checked. */
  readonly #checked = new Set<string>();
  readonly #fileDigests = new Map<string, Digests>();
  /** A list may be a pipe, which can be read only once. */
  #published?: PublishedDigests[];
  #badRanges: Range[] = [];
  #damage = new Set<string>();

  constructor(
    private readonly name: string,
    options: VerifyOptions,
    private readonly trail: Trail,
  ) {
    this.#options = Object.freeze({
      ...options,
      log: trail.tap(this.#takingDamage(options.log ?? silentLog)),
    });
  }

  /** Where `disk` still leaves a choice, the values of --disk to choose from. */
  verify(disk?: string): Promise<Verification | { label: string; unchosen: string[] }> {
    [this.#badRanges, this.#damage] = [[], new Set()];
    return withSession(this.#options, async (session) => {
      const started = new Date();
      this.trail.watch(session);
      await this.#readLists(session);
      const options = { ...this.#options, disk, onCorrupt: 'zero' as const, luksFile: 'stored' as const };
      const { top, requireKeysUsed } = await openDisks(session, { image: this.name, options });
      const { label, unchosen } = top;
      // Of several disks, a later one may need the key.
      if (!unchosen && disk === this.#options.disk) await requireKeysUsed();
      return unchosen ? { label, unchosen } : this.#read(session, top, started);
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

  async #readLists(session: Session): Promise<void> {
    this.#published ??= await Promise.all(
      (this.#options.expect ?? []).map((value) => readPublished(session, value)),
    );
    for (const { list, path, size } of this.#published)
      if (path) session.sources.set(list!, { size: size!, path });
  }

  /** A log that takes the reports of damage for itself, and passes on the rest. */
  #takingDamage(rest: Log): Log {
    return withWarn(rest, (fields, message) => {
      const { event, offset, length, unchosen } = fields;
      if (unchosen) return;
      if (!noteCause(this.#damage, fields, message)) return rest.warn(fields, message);
      if (event === 'substitution') addRange(this.#badRanges, offset as number, length as number);
    });
  }

  async #read(session: Session, layer: OpenLayer, started: Date): Promise<Verification> {
    const { progress, signal, digests: wanted = USUAL_DIGESTS } = this.#options;
    const { disk, label, format, evidence } = layer;
    const offers = (await offersOf(layer)).filter(
      (offer) => !(offer.acquired && offer.layer === layer) && !this.#checked.has(offer.key),
    );
    const others = await othersWordOn(session, layer, this.#published!);
    this.trail.begin();
    let [done, ofFiles] = [0, 0];
    function advance(bytes: number): Promise<void> {
      progress?.((done += bytes), disk.size + check.extraLength + ofFiles);
      return pause(signal);
    }
    const check: ChecksumCheck = new ChecksumCheck(session, offers, { disk }, advance);
    const stored: Partial<Digests> = evidence?.hashes ?? {};
    const algorithms = new Set([
      ...DIGESTS.filter((digest) => wanted.includes(digest) || stored[digest]),
      ...others.algorithms,
    ]);
    const values = [...algorithms].map((name) => [name, check.ofDisk.add(name)] as const);
    await check.ofDisk.finish();
    // What is found bad from here on may lie in a parent, where the image hides it.
    const badRanges = [...this.#badRanges];
    await check.readOthers();
    const checksums = await check.results();
    const truncation = await noteTruncation(session, layer);
    for (const { checksum, key } of offers) if ('open' in checksum) this.#checked.add(key);

    const hashes: Verification['hashes'] = {};
    const ofDisk: Digests = {};
    for (const [name, value] of values) {
      const computed = (ofDisk[name] = await value());
      hashes[name as Digest] = stored[name]
        ? { computed, stored: stored[name], matches: computed === stored[name] }
        : { computed };
    }
    if (others.sameAsDisk) this.#fileDigests.set(others.sameAsDisk, ofDisk);
    const hasher = new FileHasher(session, this.#fileDigests, (bytes) => (ofFiles += bytes), advance);
    const { expected, checksums: listed, vouches } = await others.compare(ofDisk, hasher);
    // The checksum of a parent, or of a file beside the image, can fail the image but does not vouch for it.
    const telling = checksums.filter(
      ({ image, matches }, index) => !matches || (image === label && !('open' in offers[index]!.checksum)),
    );
    const matches = [...Object.values(hashes), ...telling].map((hash) => hash.matches);
    let result: Verification['result'] = vouches || matches.includes(true) ? 'verified' : 'unverified';
    if (matches.includes(false) || [...expected, ...listed].some((one) => !one.matches)) result = 'mismatch';
    if (this.#damage.size > 0 || session.incomplete.size > 0) result = 'damaged';
    return {
      ...provenanceOf(session, [layer], started),
      image: label,
      format,
      size: disk.size,
      result,
      hashes,
      checksums: [...checksums, ...listed],
      expected,
      badRanges,
      damage: [...this.#damage],
      acquisitionErrors: evidence?.acquisitionErrors ?? [],
      unreadSectors: evidence?.unreadSectors,
      truncation,
      incomplete: [...session.incomplete],
    };
  }
}

async function verifyAll(verifier: Verifier, chosen?: string): Promise<Verification | SeveralVerified> {
  const started = new Date();
  const found = await verifier.verify(chosen);
  if (!('unchosen' in found)) return found;
  const disks: DiskVerification[] = [];
  for await (const disk of verifier.each(found.unchosen)) disks.push(disk);
  const result = WORST_FIRST.find((worst) => disks.some((disk) => disk.result === worst))!;
  return { ...stampSince(started), image: found.label, result, disks };
}

/** Damage to the image is a result. A source that fails, or an image that does not open, throws. */
export function verify(name: string, options: VerifyOptions = {}): Promise<Verification | SeveralVerified> {
  return audited({ command: 'verify', image: name }, options, (trail) =>
    verifyAll(new Verifier(name, options, trail), options.disk),
  );
}
