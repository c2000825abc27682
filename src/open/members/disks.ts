// Which of an archive's files are disks. Overlays store a disk's number, so the order may change only with the rules
// that their record names: see `recognise/first-rules.ts`.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { hasCode } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { SECTOR } from '../../base/units.js';
import { signedUnder } from '../recognise/first-rules.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import { sampleOf } from '../../disk/sample.js';
import { wrapperNamed } from '../../formats/table.js';
import { contentOf, SMALLEST_DISK } from './content.js';
import { takeContent, weighNames } from './weigh.js';
import { namingIn, type MemberKind } from './names.js';
import type { OpenArchive } from './index.js';

export interface ListedDisk {
  path: string;
  kind: MemberKind;
  /** Set if its content shows that it is a disk. */
  isProved?: boolean;
}

/** Programs and office documents that are zip archives. */
const DOCUMENT_MARKS = ['META-INF/MANIFEST.MF', '[Content_Types].xml', 'mimetype', 'AndroidManifest.xml'];
/** How many files whose names say nothing are looked into. The largest come first. */
const MAX_LOOKS = 32;

async function kindByFirstRules(file: Disk, path: string): Promise<MemberKind> {
  const signed = signedUnder(true, await sampleOf(file, posix.basename(path)));
  if (signed) return wrapperNamed(signed) ? 'packed' : 'image';
  return file.size >= SMALLEST_DISK && (await layoutOf(file)) ? 'raw' : 'unknown';
}

function sizeOf(archive: OpenArchive, path: string): number {
  const member = archive.members.get(path)!;
  return 'size' in member ? member.size : 0;
}

export interface SurveyedFile extends ListedDisk {
  /** Whether it is whole sectors, once decompressed. */
  isWhole: boolean;
  size: number;
  order: number;
}

export interface Survey {
  /** In the archive's order, without those that are surely no disks, and with only the largest unknown ones. */
  files: SurveyedFile[];
  unknown: { count: number; bytes: number };
  /** The first of those that are named as extents, segments or tracks. */
  namedParts: SurveyedFile[];
  /** Whether an OVF descriptor comes with the disks. */
  isAppliance: boolean;
}

/** There may be hundreds of thousands of files, so nothing is kept of most. */
export async function survey(archive: OpenArchive, mostLooks = MAX_LOOKS): Promise<Survey> {
  const [kindOf, unknown] = [namingIn(archive), { count: 0, bytes: 0 }];
  const named: SurveyedFile[] = [];
  const largest: SurveyedFile[] = [];
  const namedParts: SurveyedFile[] = [];
  let [order, isAppliance] = [0, false];
  for (const path of archive.members.keys()) {
    isAppliance ||= /\.ovf$/i.test(path);
    if (++order % 1024 === 0) await archive.pause();
    const kind = kindOf(path);
    if (kind === 'other' || (kind === 'part' && namedParts.length === mostLooks)) continue;
    const size = sizeOf(archive, path);
    const file = { path, kind, order, size, isWhole: size % SECTOR === 0 };
    if (kind === 'part') namedParts.push(file);
    else if (kind !== 'unknown') named.push(file);
    else if (file.size > 0) {
      [unknown.count, unknown.bytes] = [unknown.count + 1, unknown.bytes + file.size];
      largest.splice(
        firstWhere(largest.length, (index) => largest[index]!.size < file.size),
        0,
        file,
      );
      largest.splice(mostLooks);
    }
  }
  return {
    files: [...named, ...largest].sort((one, other) => one.order - other.order),
    unknown,
    namedParts,
    isAppliance,
  };
}

/** Gives the unknown files a kind, where `look` lets it see them. */
async function lookInto(
  files: SurveyedFile[],
  firstRules: boolean,
  look: (path: string) => Promise<Disk | undefined>,
): Promise<void> {
  for (const file of files.filter(({ kind }) => kind === 'unknown')) {
    const disk = await look(file.path);
    if (disk && firstRules) file.kind = await kindByFirstRules(disk, file.path);
    else if (disk) takeContent(file, await contentOf(disk, file.path));
  }
}

/** Without those that are only other names for a file in the list, or links that lead nowhere. */
async function distinct(archive: OpenArchive, disks: ListedDisk[]): Promise<ListedDisk[]> {
  const [seen, listed] = [new Set<unknown>(), new Set(disks.map(({ path }) => path))];
  const kept = [];
  for (const disk of disks) {
    const found = await archive.find(disk.path).catch((error: unknown) => {
      if (!hasCode(error, 'ELOOP')) throw error;
    });
    if (!found || seen.has(found.file) || (found.path !== disk.path && listed.has(found.path))) continue;
    seen.add(found.file);
    listed.add(found.path);
    kept.push(disk);
  }
  return kept;
}

/** Wiped and encrypted disks show nothing. But they are whole sectors or stand alone, and outweigh the other unknown files. */
export function featureless(archive: OpenArchive, { files, unknown }: Survey): ListedDisk[] {
  if (DOCUMENT_MARKS.some((mark) => archive.members.get(mark))) return [];
  const disks = files.filter(({ kind, isWhole }) => kind === 'unknown' && (unknown.count === 1 || isWhole));
  return 2 * disks.reduce((sum, { size }) => sum + size, 0) > unknown.bytes ? disks : [];
}

/** The archive's disks, in the order in which --disk counts them. */
export async function disksIn(
  archive: OpenArchive,
  surveyed: Survey,
  firstRules = false,
): Promise<ListedDisk[]> {
  const { files, isAppliance } = surveyed;
  if (!firstRules) await weighNames(archive, surveyed);
  const ofKinds = (...kinds: MemberKind[]): ListedDisk[] =>
    kinds.flatMap((kind) => files.filter((file) => file.kind === kind));
  const named = ofKinds('image', 'raw', 'removable');
  // A file beside the disk may be encrypted, or compressed in a way that nothing here reads.
  const lenient = (error: unknown): undefined => {
    if (named.length === 0 || !hasCode(error, 'ENOTSUP')) throw error;
  };
  await lookInto(files, firstRules, (path) => archive.preview(path).catch(lenient));
  if (ofKinds('image', 'raw', 'removable').length === 0)
    await lookInto(files, firstRules, (path) => archive.look(path));

  // A raw image beside other disks is most likely a floppy, and an appliance's other files are its CDs and firmware.
  const ofAppliance = isAppliance ? [...ofKinds('image'), ...named.filter(({ kind }) => kind === 'raw')] : [];
  for (const disks of [ofAppliance, ofKinds('image', 'raw', 'removable'), ofKinds('packed')]) {
    const kept = await distinct(archive, disks);
    if (kept.length > 0) return kept;
  }
  return distinct(archive, featureless(archive, surveyed));
}
