import { Command, InvalidArgumentError } from 'commander';
import type { Range } from '../../disk/salvage.js';
import { jsonOf, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import {
  DIGESTS,
  verify,
  type Digest,
  type SeveralVerified,
  type Verification,
  type VerifyOptions,
} from '../../commands/inspect/verify/index.js';
import { formatOfType } from '../../open/xmount.js';
import { VOLUME_OPTIONS } from '../../options/image.js';
import { addFlags } from '../options/flags.js';
import { addOpenFlags, openOptions } from '../options/open.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';
import { withProgress } from '../progress.js';

interface Flags extends VerifyOptions, OutputFlags {
  in?: string;
  digest?: Digest[];
  quiet?: boolean;
}

const LABELS: Record<Digest, string> = { md5: 'MD5', sha1: 'SHA-1', sha256: 'SHA-256' };

const VERDICTS: Record<Verification['result'], { text: string; exitCode: number }> = {
  verified: { text: 'Verified: the data matches every stored hash.', exitCode: 0 },
  unverified: { text: 'Read without damage, but no hash is stored to compare with.', exitCode: 0 },
  mismatch: { text: 'FAILED: the data does not match its stored hash.', exitCode: 1 },
  damaged: { text: 'FAILED: the image is damaged.', exitCode: 1 },
};

function parseDigests(text: string, earlier: Digest[] = []): Digest[] {
  const names = text.split(',').map((name) => name.trim().toLowerCase().replace('-', '')) as Digest[];
  if (names.every((name) => DIGESTS.includes(name))) return [...earlier, ...names];
  throw new InvalidArgumentError(`Known are ${DIGESTS.join(', ')}.`);
}

function list(heading: string, items: string[]): string[] {
  return items.length > 0 ? ['', `${heading}:`, ...items.map((item) => `  ${item}`)] : [];
}

function checksumLines({ image, checksums }: Verification): string[] {
  return checksums.map(({ image: owner, name, algorithm, stored, computed, matches }) => {
    const label = LABELS[algorithm as Digest] ?? algorithm.toUpperCase();
    const covered = printable(name) + (owner === image ? '' : ` of ${owner}`);
    return `${covered}: ${label} ${computed}  ${matches ? 'matches' : `DOES NOT MATCH, ${stored} is stored`}`;
  });
}

function verdictOf({ image, result, checksums, damage, incomplete }: Verification): string {
  if (incomplete.length > 0 && damage.length === 0) return 'FAILED: it is not known to be the whole disk.';
  if (result !== 'unverified' || checksums.every((one) => one.image === image)) return VERDICTS[result].text;
  return "Read without damage. Its parents' checksums match, but it stores none of its own.";
}

const row = (label: string, value: string): string => `${label.padEnd(9)}${value}`;

function report(found: Verification): string {
  const span = ({ offset, length }: Range): string =>
    `bytes ${offset} to ${offset + length - 1} (${formatSize(length)})`;
  const hashes = Object.entries(found.hashes).flatMap(([digest, { computed, stored, matches }]) => {
    const label = LABELS[digest as Digest];
    if (!stored) return row(label, `${computed}  none stored`);
    if (matches) return row(label, `${computed}  matches`);
    return [row(label, `${computed}  DOES NOT MATCH`), row('', `${stored}  is stored`)];
  });
  const unread = found.acquisitionErrors.map(span);
  if (found.unreadSectors) unread.push(`${found.unreadSectors} sectors, whose places are not recorded`);
  return [
    row('Image', `${found.image} (${found.format})`),
    row('Size', `${found.size} bytes (${formatSize(found.size)})`),
    ...hashes,
    ...list('Stored checksums', checksumLines(found)),
    ...list('Unreadable at acquisition', unread),
    ...list('Bad ranges, hashed as zeros', found.badRanges.map(span)),
    ...list('Damage', found.damage.map(printable)),
    ...list(
      'Not known to be whole',
      found.incomplete.filter((reason) => !found.damage.includes(reason)),
    ),
    '',
    verdictOf(found),
  ].join('\n');
}

function reportOfSeveral({ disks, result }: SeveralVerified): string {
  const reports = disks.map(
    (one) =>
      `${row('Disk', printable(one.disk))}\n${'failure' in one ? `FAILED: ${one.failure}` : report(one)}`,
  );
  const failed = disks.filter((one) => VERDICTS[one.result].exitCode !== 0).length;
  const verdict =
    failed > 0
      ? `FAILED: ${failed} of the ${disks.length} disks.`
      : `All ${disks.length} disks: ${result === 'verified' ? 'verified' : 'read without damage'}.`;
  return [...reports, verdict].join('\n\n');
}

export function command(): Command {
  const verifying = addOutputFlags(new Command('verify'))
    .description('hash an image, compare with its stored hashes and checksums, and list what is damaged')
    .argument('<image>')
    .option('--in <format>', "the image's format (default: detected)")
    .option(
      '-d, --digest <names>',
      `compute only these of ${DIGESTS.join(',')}, and any that are stored`,
      parseDigests,
    )
    .option('-q, --quiet', 'show no progress');
  return addOpenFlags(addFlags(verifying, VOLUME_OPTIONS)).action(async (image: string, flags: Flags) => {
    const options = { ...openOptions(flags), format: formatOfType(flags.in), digests: flags.digest };
    const found = await withProgress(
      'Verifying',
      (progress) => verify(image, { ...options, progress }),
      flags.quiet,
    );
    process.exitCode = VERDICTS[found.result].exitCode;
    const text = 'disks' in found ? reportOfSeveral(found) : report(found);
    process.stdout.write(`${flags.output === 'json' ? jsonOf(found, 2) : text}\n`);
  });
}
