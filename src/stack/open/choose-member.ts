// Which of an archive's files is the disk.
import { posix } from 'node:path';
import { misuse, unsupported } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { FormatOptions } from '../../formats/format.js';
import { signedAs } from '../../formats/recognise/content.js';
import { sampleOf } from '../../formats/sample.js';
import { wrapperNamed } from '../../formats/table.js';
import { folderKindOf } from './folders.js';
import type { Around, Found } from './found.js';
import type { OpenArchive } from './members.js';

/** For disks that their content does not give away: raw, compressed or damaged ones. */
const DISK_NAME = /\.(vmdk|vhdx?|vdi|qcow2?|img|raw|dd)(\.(gz|xz|bz2|zst))?$/i;
const RAW_NAME = /\.(img|raw|dd)$/i;
/** VMDK extents, which their descriptor opens, and the attributes that macOS packs beside each file. */
const NO_DISK_NAME = /-([sf]\d{3,}|flat)\.vmdk$|(^|\/)\._[^/]*$/i;

/** The files that stand for images which are folders, by the folders' paths. */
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

async function isDisk(archive: OpenArchive, path: string): Promise<boolean> {
  if (NO_DISK_NAME.test(path)) return false;
  if (DISK_NAME.test(path)) return true;
  const signed = signedAs(await sampleOf(await archive.open(path), posix.basename(path)));
  return signed !== undefined && !wrapperNamed(signed);
}

/** The archive's disks, in the order in which --disk counts them. */
async function disksIn(archive: OpenArchive): Promise<string[]> {
  const folders = [...mainFiles(archive.paths)];
  const disks = [];
  for (const path of archive.paths) {
    const [, main] = folders.find(([folder]) => path.startsWith(`${folder}/`)) ?? [];
    if (main ? path === main : await isDisk(archive, path)) disks.push(path);
  }
  // A raw image beside other disks is most likely a floppy.
  return disks.sort((one, other) => Number(RAW_NAME.test(one)) - Number(RAW_NAME.test(other)));
}

function choose(disks: string[], { log, label }: Around, wanted?: string): string {
  if (!disks[0]) throw unsupported('this archive holds no disk. To see its bytes as they are, use --in raw');
  const list = printable(disks.map((name, index) => `${index + 1} (${name})`).join(', '));
  if (wanted === undefined) {
    if (disks.length > 1)
      log.warn({}, `${label}: showing the first of the disks ${list}; --disk chooses another`);
    return disks[0];
  }
  const chosen = disks.find((name) => name === wanted) ?? disks[Number(wanted) - 1];
  if (!chosen) throw misuse(`${label} has no disk ${printable(wanted)}; it has ${list}`);
  return chosen;
}

/** The disk that --disk names, or else the first. Its facts list them all. */
export async function chooseMember(
  archive: OpenArchive,
  around: Around,
  options: FormatOptions,
): Promise<Found> {
  const disks = await disksIn(archive);
  const chosen = choose(disks, around, options.disk);
  const found = await archive.enter(chosen);
  const listed = disks.map((name, index): [string, string] => [
    `Disk ${index + 1}`,
    name === chosen && disks.length > 1 ? `${name} (shown)` : name,
  ]);
  return { ...found, facts: [...found.facts, ...listed] };
}
