// Which of an archive's files are disks. Overlays store a disk's number, so the order must not change.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { hasCode } from '../../disk/error.js';
import { SECTOR } from '../../disk/units.js';
import { signedAs } from '../../formats/recognise/content.js';
import { layoutOf } from '../../formats/recognise/layout.js';
import { sampleOf } from '../../formats/sample.js';
import { isFirst, readingsOf } from '../../formats/split/names.js';
import { wrapperNamed } from '../../formats/table.js';
import { folderKindOf } from './folders.js';
import type { OpenArchive } from './members.js';

/** `packed` is an archive, or a compressed file whose name does not say what it holds. `other` is surely no disk. */
type Kind = 'image' | 'raw' | 'optical' | 'packed' | 'unknown' | 'other';

export interface ListedDisk {
  path: string;
  kind: Kind;
}

const COMPRESSED = /\.(gz|xz|bz2|zst)$/i;
const DOCUMENT =
  'txt|md|rst|nfo|diz|log|csv|tsv|pdf|html?|rtf|docx?|xlsx?|odt|xml|json|ya?ml|ini|cfg|conf|plist|torrent|sqlite|' +
  'md5|sha\\d*|(md5|sha\\d*)sums?|sfv|asc|sig|pem|cert|mf|ovf|vbox|vbox-prev|vmx|vmxf|vmsd|vmem|vmsn|nvram|pvs|' +
  'jpe?g|png|gif|tiff?|bmp|svg|sh|bat|ps1|py|exe|dll|jar';

/** The first that matches counts. A name is asked without the suffix of a compressor. */
const NAMES: [Kind, RegExp][] = [
  // The attributes that macOS packs beside each file.
  ['other', /(^|\/)(\._[^/]*$|\.DS_Store$|__MACOSX\/)/],
  ['image', /(^|\/)DiskDescriptor\.xml$/],
  // Extents, segments and volumes, which are opened through another file.
  ['other', /(-([sf]\d{3,}|flat|delta|sesparse|ctk)\.vmdk|\.(ex?|s)(?!01)\d\d|\.dmgpart|\.zx?\d\d+)$/i],
  ['other', new RegExp(`(\\.(${DOCUMENT})|(^|/)(README|LICEN[SC]E|COPYING|Vagrantfile|\\w+SUMS))$`, 'i')],
  ['image', /\.(vmdk|a?vhdx?|vdi|qcow2?|qed|(ex?|s)01|aff4?|afm|dmg|sparseimage|cue)$/i],
  ['raw', /\.(img|raw|dd)$/i],
  ['optical', /\.iso$/i],
  ['packed', /\.(zipx?|7z|tar|tgz|txz|tbz2?|tzst|ova|box)$/i],
];
/** Programs and office documents that are zip archives. */
const DOCUMENT_MARKS = ['META-INF/MANIFEST.MF', '[Content_Types].xml', 'mimetype', 'AndroidManifest.xml'];
/** How many files whose names say nothing are looked into. The largest come first. */
const MAX_LOOKS = 32;

function kindByName(path: string): Kind {
  const name = path.replace(COMPRESSED, '');
  return NAMES.find(([, pattern]) => pattern.test(name))?.[0] ?? 'unknown';
}

async function kindByContent(file: Disk, path: string): Promise<Kind> {
  const signed = signedAs(await sampleOf(file, posix.basename(path)));
  if (signed) return wrapperNamed(signed) ? 'packed' : 'image';
  return (await layoutOf(file)) ? 'raw' : 'unknown';
}

/** For each image that is a folder, the file that stands for it. */
function mainFiles(paths: string[]): Map<string, string> {
  const listings = new Map<string, string[]>();
  for (const path of paths) {
    const folder = posix.dirname(path);
    if (!folderKindOf(posix.basename(folder))) continue;
    if (!listings.has(folder)) listings.set(folder, []);
    listings.get(folder)!.push(posix.basename(path));
  }
  const mains = new Map<string, string>();
  for (const [folder, names] of listings) {
    const main = folderKindOf(posix.basename(folder))!.mainFile(names.sort());
    if (main) mains.set(folder, posix.join(folder, main));
  }
  return mains;
}

function mainFileOver(path: string, mains: Map<string, string>): string | undefined {
  for (let folder = path; mains.size > 0 && (folder = posix.dirname(folder)) !== '.';) {
    if (mains.has(folder)) return mains.get(folder);
  }
  return undefined;
}

/** What the parts of a set have in common, such as `disk.###`, and whether this one can be the first. */
function partOf(path: string): { set: string; joined: string; counter: string; first: boolean } | undefined {
  const name = posix.basename(path).replace(COMPRESSED, '');
  const naming = readingsOf(name).find(({ likelihood, first }) => likelihood === 'certain' && !first);
  if (!naming) return undefined;
  const { stem, counter, suffix } = naming;
  const pattern = /\d/.test(counter) ? '#' : '@'.repeat(counter.length);
  const set = posix.join(posix.dirname(path), stem + pattern + suffix);
  return { set, joined: stem.replace(/\.$/, '') + suffix, counter, first: isFirst(naming) };
}

/** What each file is, by its name and those of the others. Files that are surely no disks are left out. */
function byNames({ paths }: OpenArchive): ListedDisk[] {
  const mains = mainFiles(paths);
  const firsts = new Map<string, string>();
  for (const path of paths) {
    const part = /[01a](\.[^./]*){0,2}$/i.test(path) ? partOf(path) : undefined;
    if (part?.first && !(firsts.get(part.set)! <= part.counter)) firsts.set(part.set, part.counter);
  }
  function kindOf(path: string): Kind {
    const main = mainFileOver(path, mains);
    if (main) return path === main ? 'image' : 'other';
    const kind = kindByName(path);
    const part = kind === 'other' || firsts.size === 0 ? undefined : partOf(path);
    // Any extension is a counter of letters, and numbered images each stand alone.
    if (!part || !firsts.has(part.set) || kind === 'image' || (kind !== 'unknown' && /\D/.test(part.counter)))
      return kind;
    if (firsts.get(part.set) !== part.counter) return 'other';
    const whole = kindByName(part.joined);
    return whole === 'unknown' ? 'raw' : whole;
  }
  return paths.flatMap((path) => {
    const kind = kindOf(path);
    return kind === 'other' ? [] : { path, kind };
  });
}

function sizeOf(archive: OpenArchive, path: string): number {
  const member = archive.members.get(path)!;
  return 'size' in member ? member.size : 0;
}

/** Gives the unknown files a kind, where `look` lets it see them. */
async function lookInto(
  files: ListedDisk[],
  look: (path: string) => Promise<Disk | undefined>,
): Promise<void> {
  for (const file of files.filter(({ kind }) => kind === 'unknown')) {
    const disk = await look(file.path);
    if (disk) file.kind = await kindByContent(disk, file.path);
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

/** Wiped and encrypted disks show nothing. But they are whole sectors or stand alone, and are most of the archive. */
function featureless(archive: OpenArchive, files: ListedDisk[], largest: ListedDisk[]): ListedDisk[] {
  if (DOCUMENT_MARKS.some((mark) => archive.members.get(mark))) return [];
  const total = (paths: string[]): number => paths.reduce((sum, path) => sum + sizeOf(archive, path), 0);
  const disks = largest.filter(({ path }) => files.length === 1 || sizeOf(archive, path) % SECTOR === 0);
  return 2 * total(disks.map(({ path }) => path)) > total(archive.paths) ? disks : [];
}

/** Whether an OVF descriptor comes with the disks. */
export function isAppliance({ paths }: OpenArchive): boolean {
  return paths.some((path) => /\.ovf$/i.test(path));
}

/** The archive's disks, in the order in which --disk counts them. */
export async function disksIn(archive: OpenArchive): Promise<ListedDisk[]> {
  const files = byNames(archive);
  const largest = files
    .flatMap((file) => (file.kind === 'unknown' ? { file, size: sizeOf(archive, file.path) } : []))
    .filter(({ size }) => size > 0)
    .sort((one, other) => other.size - one.size)
    .slice(0, MAX_LOOKS)
    .map(({ file }) => file);
  const ofKinds = (...kinds: Kind[]): ListedDisk[] =>
    kinds.flatMap((kind) => files.filter((file) => file.kind === kind));
  const named = ofKinds('image', 'raw');
  // A file beside the disk may be encrypted, or compressed in a way that nothing here reads.
  const lenient = (error: unknown): undefined => {
    if (named.length === 0 || !hasCode(error, 'ENOTSUP')) throw error;
  };
  await lookInto(largest, (path) => archive.preview(path).catch(lenient));
  if (ofKinds('image', 'raw', 'optical').length === 0) await lookInto(largest, (path) => archive.look(path));

  // A raw image beside other disks is most likely a floppy, and an appliance's other files are its CDs and firmware.
  const ofAppliance = isAppliance(archive)
    ? [...ofKinds('image'), ...named.filter(({ kind }) => kind === 'raw')]
    : [];
  for (const disks of [ofAppliance, ofKinds('image', 'raw', 'optical'), ofKinds('packed')]) {
    const kept = await distinct(archive, disks);
    if (kept.length > 0) return kept;
  }
  return distinct(archive, featureless(archive, files, largest));
}
