// `--expect`: digests that someone published, of the disk or of a file that holds it.
import { existsSync } from 'node:fs';
import { misuse } from '../../../base/error.js';
import { printable } from '../../../base/text.js';
import { MiB } from '../../../base/units.js';
import { slice } from '../../../disk/compose.js';
import type { Disk } from '../../../disk/disk.js';
import type { OpenLayer } from '../../../open/chain.js';
import { digestLines, type DigestLine } from '../../../open/members/digest-list.js';
import type { Session } from '../../../open/session.js';
import { describe, parseLocation, redactArgument } from '../../../sources/location.js';
import { readText } from '../../../sources/whole-text.js';
import { DIGEST_LABELS, digestLabel, digestNamed, DIGESTS, type Digest } from '../../checksums/digests.js';
import type { Digests, FileHasher, ImageFile } from './files.js';

const LONGEST_LIST = 32 * MiB;
const HEX_DIGITS: Record<Digest, number> = { md5: 32, sha1: 40, sha256: 64, sha512: 128 };

type KnownDigestLine = DigestLine & { algorithm: Digest };

/** One value of --expect. */
export interface PublishedDigests {
  /** The list, if it is one. */
  list?: string;
  /** Of a local list. */
  path?: string;
  size?: number;
  lines: KnownDigestLine[];
}

export interface ExpectedDigest {
  list?: string;
  /** The name on the list's line. */
  name?: string;
  algorithm: string;
  /** Absent if no line names the image, and none of several matches. */
  expected?: string;
  matches: boolean;
  /** What has that digest. `unpacked` is the image that the file holds compressed or in an archive. */
  matched?: 'disk' | 'file' | 'unpacked';
  /** The file that was compared. */
  file?: string;
  computed: Partial<Record<'disk' | 'file' | 'unpacked', string>>;
}

/** It holds if any of its lines gives the digest of the disk, or of the file. */
interface DigestClaim {
  list?: string;
  lines: KnownDigestLine[];
  file?: ImageFile;
  /** Set for a file other than the one that was named, which no one would mean the disk by. */
  isPart?: boolean;
}

function withAlgorithm({ algorithm, ...line }: DigestLine): KnownDigestLine[] {
  const fitting = DIGESTS.find((digest) => HEX_DIGITS[digest] === line.stored.length);
  return fitting && (algorithm ?? fitting) === fitting ? [{ ...line, algorithm: fitting }] : [];
}

export async function readPublished(session: Session, value: string): Promise<PublishedDigests> {
  const [, kind = '', digits] = /^([\w-]+)[:=](?!\/\/)(.*)$/s.exec(value) ?? [];
  const algorithm = digestNamed(kind);
  if (algorithm || (/^[\da-f]+$/i.test(value) && !existsSync(value))) {
    const stored = (algorithm ? digits! : value).trim().toLowerCase();
    const lines = /^[\da-f]+$/.test(stored) ? withAlgorithm({ algorithm, stored }) : [];
    if (lines.length > 0) return { lines };
    const needed = (algorithm ? [algorithm] : DIGESTS).map(
      (name) => `${digestLabel(name)} has ${HEX_DIGITS[name]}`,
    );
    throw misuse(`--expect ${printable(value)} is no digest: ${needed.join(', ')} hexadecimal digits`);
  }
  if (kind && /^[\da-f]{8,}$/i.test(digits!) && !existsSync(value))
    throw misuse(`--expect takes ${DIGESTS.join(', ')}, not ${kind}`);
  const location = parseLocation(value);
  const text = await readText(value, session, LONGEST_LIST);
  const lines = digestLines(text).flatMap(withAlgorithm);
  if (lines.length === 0)
    throw misuse(
      `${printable(redactArgument(value))} lists no digest of ${Object.values(DIGEST_LABELS).join(', ')}`,
    );
  const path = location.kind === 'file' ? location.path : undefined;
  return { list: describe(location), path, size: Buffer.byteLength(text), lines };
}

/** A list that was copied from a web page may have spaces after its names. */
const baseName = (name = ''): string => name.trimEnd().split(/[/\\]/).at(-1)!.normalize();

/**
 * Each name that a list has for the image must hold, in each algorithm. Lines with one name in several folders are
 * a choice. A download may have been renamed, so where no line names it, any may match.
 */
export function claimsOf(
  { list, lines }: PublishedDigests,
  layer: OpenLayer,
  files: ImageFile[],
): DigestClaim[] {
  const [main] = files;
  const named = new Map(files.map((file) => [baseName(file.name), file]));
  const claims = new Map<string, DigestClaim>();
  for (const line of lines) {
    const name = baseName(line.name);
    const file = named.get(name) ?? (name === baseName(layer.inner?.member ?? layer.name) ? main : undefined);
    if (!file) continue;
    const key = `${line.algorithm} ${name}`;
    if (!claims.has(key)) claims.set(key, { list, lines: [], file, isPart: file !== main });
    claims.get(key)!.lines.push(line);
  }
  return claims.size > 0 ? [...claims.values()] : [{ list, lines, file: main }];
}

export const algorithmsOf = (claims: DigestClaim[]): Digest[] =>
  DIGESTS.filter((digest) => claims.some(({ lines }) => lines.some(({ algorithm }) => algorithm === digest)));

/** A file is read only if the disk's digest is not the one. */
export async function judgeClaims(
  claims: DigestClaim[],
  layer: OpenLayer,
  ofDisk: Digests,
  hasher: FileHasher,
): Promise<ExpectedDigest[]> {
  const algorithms = algorithmsOf(claims);
  const { inner, file: unpacked } = layer;

  async function judge({ list, lines, file, isPart }: DigestClaim): Promise<ExpectedDigest> {
    const subjects: [NonNullable<ExpectedDigest['matched']>, () => Promise<Digests>][] = [];
    if (!isPart) subjects.push(['disk', async () => ofDisk]);
    if (file) subjects.push(['file', () => hasher.digestsOf(file, algorithms)]);
    if (!isPart && inner && inner.format !== 'raw') {
      const open = async (): Promise<Disk> => slice(unpacked, 0, unpacked.size);
      subjects.push([
        'unpacked',
        () => hasher.digestsOf({ label: `${layer.label}\0${inner.member}`, open }, algorithms),
      ]);
    }
    const tried: [string, Digests][] = [];
    const about = ({ algorithm, name, stored }: KnownDigestLine): Omit<ExpectedDigest, 'matches'> => ({
      ...{ list, name, algorithm, expected: stored, file: file?.label },
      computed: Object.fromEntries(tried.map(([subject, digests]) => [subject, digests[algorithm]])),
    });
    for (const [subject, compute] of subjects) {
      const digests = await compute();
      tried.push([subject, digests]);
      const line = lines.find(({ algorithm, stored }) => digests[algorithm] === stored);
      if (line) return { ...about(line), matches: true, matched: subject };
    }
    const failed = { ...about(lines[0]!), matches: false };
    return lines.length === 1 ? failed : { ...failed, name: undefined, expected: undefined };
  }

  const results: ExpectedDigest[] = [];
  for (const claim of claims) results.push(await judge(claim));
  return results;
}
