import { Command } from 'commander';
import type { Range } from '../../disk/salvage.js';
import { jsonOf, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { digestLabel, type Digest } from '../../commands/checksums/digests.js';
import type { ExpectedDigest } from '../../commands/inspect/verify/expect.js';
import {
  verify,
  type SeveralVerified,
  type Verification,
  type VerifyOptions,
} from '../../commands/inspect/verify/index.js';
import { formatOfType } from '../../open/xmount.js';
import { VOLUME_OPTIONS } from '../../options/image.js';
import { addFlags } from '../options/flags.js';
import { addOpenFlags, openOptions } from '../options/open.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';
import { collect } from '../options/collect.js';
import { auditOption, digestOption, row } from '../options/report.js';
import { withProgress } from '../progress.js';

interface Flags extends VerifyOptions, OutputFlags {
  in?: string;
  digest?: Digest[];
  quiet?: boolean;
}

const VERDICTS: Record<Verification['result'], { text: string; exitCode: number }> = {
  verified: { text: 'Verified: the data matches every stored hash.', exitCode: 0 },
  unverified: { text: 'Read without damage, but no hash is stored to compare with.', exitCode: 0 },
  mismatch: { text: 'FAILED: the data does not match its stored hash.', exitCode: 1 },
  damaged: { text: 'FAILED: the image is damaged.', exitCode: 1 },
};

function list(heading: string, items: string[]): string[] {
  return items.length > 0 ? ['', `${heading}:`, ...items.map((item) => `  ${item}`)] : [];
}

function checksumLines({ image, checksums }: Verification): string[] {
  return checksums.map(({ image: owner, name, algorithm, stored, computed, matches }) => {
    const label = digestLabel(algorithm);
    const covered = printable(name) + (owner === image ? '' : ` of ${owner}`);
    return `${covered}: ${label} ${computed}  ${matches ? 'matches' : `DOES NOT MATCH, ${stored} is stored`}`;
  });
}

function expectedLines({
  list,
  name,
  algorithm,
  expected,
  matched,
  file,
  computed,
}: ExpectedDigest): string[] {
  const subjects = { disk: 'the disk', file: `the file ${file}`, unpacked: 'the unpacked image' };
  const origin = list ? ` (${name ? `${printable(name)} in ` : ''}${list})` : '';
  const claim = expected ? `${digestLabel(algorithm)} ${expected}${origin}` : `Each line of ${list}`;
  if (matched) return [`${claim}  matches ${subjects[matched]}`];
  const found = Object.entries(computed).map(
    ([subject, digest]) =>
      `  ${digestLabel(algorithm)} ${digest}  is that of ${subjects[subject as keyof typeof subjects]}`,
  );
  return [`${claim}  DOES NOT MATCH`, ...found];
}

function verdictOf({ image, result, checksums, expected, damage, incomplete }: Verification): string {
  if (incomplete.length > 0 && damage.length === 0) return 'FAILED: it is not known to be the whole disk.';
  if (result === 'mismatch' && expected.some(({ matches }) => !matches))
    return 'FAILED: it does not have the expected digest.';
  if (result === 'verified' && expected.length > 0)
    return 'Verified: it matches what was expected, and every stored hash.';
  if (result === 'unverified' && (expected.length > 0 || checksums.some((one) => one.image === image)))
    return 'Read without damage. The digests match, but do not cover all that the disk is read from.';
  if (result !== 'unverified' || checksums.length === 0) return VERDICTS[result].text;
  return "Read without damage. Its parents' checksums match, but it stores none of its own.";
}

function report(found: Verification): string {
  const span = ({ offset, length }: Range): string =>
    `bytes ${offset} to ${offset + length - 1} (${formatSize(length)})`;
  const hashes = Object.entries(found.hashes).flatMap(([digest, { computed, stored, matches }]) => {
    const label = digestLabel(digest);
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
    ...list('Expected', found.expected.flatMap(expectedLines)),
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
    .addOption(digestOption('compute only these, and any that are stored or expected'))
    .option(
      '--expect <digest>',
      'compare with sha256:HEX, or with a list such as SHA256SUMS; may be repeated',
      collect,
    )
    .addOption(auditOption())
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
