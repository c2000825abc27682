// Which of an archive's disks is shown.
import { posix } from 'node:path';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { memberPath } from '../../wrappers/archive.js';
import { encodingAdvice, HALF_LETTER, misreadAs } from '../../wrappers/names.js';
import type { PlacedFile, PeeledFile } from '../peeled-file.js';
import { disksIn, survey, type ListedDisk } from './disks.js';
import { referencesAmong } from './references.js';
import type { OpenArchive } from './index.js';

/** How many disks a message names, and how many `info` lists. */
const [MOST_NAMED, MOST_LISTED] = [20, 1000];

interface MemberChoice {
  path: string;
  /** For the archive that `path` is. */
  rest?: string;
}

function listOf(disks: ListedDisk[]): string {
  const named = disks.slice(0, MOST_NAMED).map(({ path }, index) => `${index + 1} (${path})`);
  const more = disks.length - named.length;
  return printable(named.join(', ')) + (more > 0 ? ` and ${more} more` : '');
}

/** By its path, its number, its file name, or the folder that it stands for. Any file may be named by its path. */
function pathMeant(archive: OpenArchive, disks: ListedDisk[], wanted: string): string | undefined {
  // macOS decomposes the letters in names.
  const name = memberPath(wanted).replace(/\/$/, '').normalize();
  // An overlay may have stored an argument that was not UTF-8, with U+FFFD for those bytes. Only its ASCII can be compared.
  const comparable = (text: string): string =>
    name.includes('\ufffd') ? text.replace(/\P{ASCII}+/gu, '?') : text;
  const meant = (part: (path: string) => string): string | undefined => {
    const listed = disks.map(({ path }) => part(path));
    const exact = listed.filter((other) => comparable(other.normalize()) === comparable(name));
    const alike = exact.length > 0 ? exact : misreadAs(name, listed, archive.names);
    const matches = disks.filter(({ path }) => alike.includes(part(path)));
    return matches.length === 1 ? matches[0]!.path : undefined;
  };
  return (
    meant((path) => path) ??
    // An overlay may have stored a path in which half a letter was taken for a separator.
    meant((path) => memberPath(path.replaceAll(HALF_LETTER, '/'))) ??
    disks[Number(wanted) - 1]?.path ??
    [name, memberPath(wanted)].find((path) => archive.members.get(path)) ??
    meant(posix.basename) ??
    meant(posix.dirname)
  );
}

/** An archive, or an image in which --disk may choose further. */
const holdsDisks = ({ kind, path }: ListedDisk): boolean =>
  kind === 'packed' || /\.(cue|nrg|aff4)$/i.test(path);

/** `inner.zip/disk.img` and `2/1` lead into an archive within this one. If there is only that, it may be left out. */
function choiceFor(archive: OpenArchive, disks: ListedDisk[], wanted: string): MemberChoice | undefined {
  const path = pathMeant(archive, disks, wanted);
  if (path) return { path };
  // The longest first, since a folder can stand for the disk in it.
  for (const { index } of [...wanted.matchAll(/\//g)].reverse()) {
    const outer = pathMeant(archive, disks, wanted.slice(0, index));
    // An archive beside disks is not among them.
    if (outer !== undefined && disks.every((disk) => disk.path !== outer || holdsDisks(disk)))
      return { path: outer, rest: wanted.slice(index + 1) };
  }
  return disks.length === 1 && holdsDisks(disks[0]!) ? { path: disks[0]!.path, rest: wanted } : undefined;
}

/** The first of `tops`, which are no other's parent. One that shows nothing gives way to one that shows a disk. */
function defaultChoice(
  disks: ListedDisk[],
  tops: ListedDisk[],
  { log, label }: PlacedFile,
  allDisks?: boolean,
): MemberChoice | undefined {
  const proved = tops[0]?.isProved === false ? tops.find(({ isProved }) => isProved) : undefined;
  const first = proved ?? tops[0] ?? disks[0];
  if (tops.length > 1 && !allDisks) {
    const shown = first === disks[0] ? 'the first' : `number ${disks.indexOf(first!) + 1}`;
    const message = `${label}: showing ${shown} of the disks ${listOf(disks)}; --disk chooses another, and a mount with --all-disks shows them all`;
    log.warn({ unchosen: true }, message);
  }
  return first;
}

/** The disk that --disk names, or else the first. Its facts list them all. Nothing if there is no disk. */
export async function chooseMember(
  archive: OpenArchive,
  around: PlacedFile,
  { wantedDisk: wanted, firstRules }: PeeledFile,
  allDisks?: boolean,
): Promise<PeeledFile | undefined> {
  const surveyed = await survey(archive);
  const candidates = await disksIn(archive, surveyed, firstRules);
  // An appliance lists its own disks, and the first is the one that it boots from.
  const { parts, children, orphans } = await referencesAmong(archive, surveyed.isAppliance ? [] : candidates);
  const whole = candidates.filter(({ path }) => !parts.has(path));
  const disks = whole.length > 0 ? whole : candidates;
  for (const path of [...parts, ...disks.map((disk) => disk.path)]) archive.ofDisks.add(path);
  const tops = disks.filter(({ path }) => !children.has(path));
  // Another disk may be an orphan's older state. Opening the orphan says what is wrong.
  const orphan = tops.find(({ path }) => orphans.has(path));
  const choice: MemberChoice | undefined =
    wanted === undefined
      ? (orphan ?? defaultChoice(disks, tops, around, allDisks))
      : choiceFor(archive, disks, wanted);
  if (!choice && wanted !== undefined)
    throw misuse(
      `${around.label} has no disk ${printable(wanted)}; it has ${listOf(disks) || 'none'}${encodingAdvice(wanted, archive.names)}`,
    );
  if (!choice) return undefined;

  const found = await archive.enter(choice.path);
  const listed = disks.slice(0, MOST_LISTED).map(({ path }, index): [string, string] => {
    const notes = [
      ...(path === choice.path && disks.length > 1 ? ['shown'] : []),
      ...(children.has(path) ? [`parent of ${children.get(path)}`] : []),
    ];
    return [`Disk ${index + 1}`, notes.length > 0 ? `${path} (${notes.join(', ')})` : path];
  });
  if (!disks.some(({ path }) => path === choice.path)) listed.push(['Shown', choice.path]);
  const isOnlyArchive = disks.length === 1 && disks[0]!.kind === 'packed';
  const facts: PeeledFile['facts'] = isOnlyArchive && listed.length === 1 ? [['Holds', choice.path]] : listed;
  const others = wanted === undefined && tops.length > 1 ? tops : undefined;
  const unchosen = found.unchosen ?? others?.map(({ path }) => archive.fullPath(path));
  return { ...found, facts: [...found.facts, ...facts], wantedDisk: choice.rest, unchosen };
}
