// Holds the names of an archive's files against their content, which outranks them.
import { posix } from 'node:path';
import { throwIfServerFailed } from '../../base/error.js';
import { SECTOR } from '../../base/units.js';
import { RAW_SECTOR } from '../../formats/cue/layout.js';
import { innerName } from '../../wrappers/compressed/probe.js';
import { readingsOf } from '../../wrappers/split/names.js';
import { contentOf, type MemberContent } from './content.js';
import type { Survey, SurveyedFile } from './disks.js';
import type { OpenArchive } from './index.js';
import { kindByName } from './names.js';

/** Past this many, a file whose name and size suit a disk is taken at its word. */
const MOST_LOOKS = 32;
/** Kernels and pieces of boot loaders are often named .img, and may be padded to whole sectors. */
const BOOT_FILE =
  /^(kernel|vmlinu|initr|(bz|z|u)image|u-?boot|(cd|disk|lnx|pxe)?boot\d*\.|core\.|dtbo|vbmeta|trust\.|\w*loader|\w*[-_]ucode|(firmware|splash|logo|spl|tee|tz|fip|bl\d+|mlo)(\.img|\.bin)?$)|\.(elf|dtbo?)$/i;

export const isBootFile = (path: string): boolean => BOOT_FILE.test(innerName(posix.basename(path)));

export const isPart = (name: string): boolean =>
  readingsOf(name).some(({ likelihood }) => likelihood === 'certain');

/** Whether a file that is named as a disk, and shows nothing, may be a wiped or encrypted one. */
function suitsDisk({ path, kind }: SurveyedFile, size: number | undefined, isAlone: boolean): boolean {
  const name = innerName(posix.basename(path));
  if (isBootFile(path) && kind === 'raw') return false;
  const isWhole = size === undefined || size % SECTOR === 0 || size % RAW_SECTOR === 0;
  return isWhole || isAlone || kind === 'removable' || isPart(name);
}

/** Takes its kind from each file that is only named as a disk, and marks those that show that they are one. */
export async function weighNames(
  archive: OpenArchive,
  { files, unknown, isAppliance }: Survey,
): Promise<void> {
  // An image that lacks its signature is damaged, which must not pass in silence. An appliance lists its own disks.
  const named = isAppliance ? [] : files.filter(({ kind }) => kind === 'raw' || kind === 'removable');
  const isAlone = files.length === 1;
  for (const [index, file] of named.entries()) {
    const { path, size } = file;
    // A link has no size of its own.
    const suits = suitsDisk(file, size || undefined, isAlone);
    if (suits && index >= MOST_LOOKS) continue;
    const content = await (suits ? archive.preview(path) : archive.look(path))
      .then((disk) => disk && contentOf(disk, path))
      .catch(throwIfServerFailed);
    await archive.pause();
    // What keeps a file from being read is told if it is chosen.
    if (!content || content.shows === 'packed') continue;
    file.isProved = content.shows === 'image' || content.shows === 'raw';
    if (file.isProved) continue;
    if (content.shows === 'featureless' && suitsDisk(file, content.size, isAlone)) continue;
    file.kind = 'other';
    [unknown.count, unknown.bytes] = [unknown.count + 1, unknown.bytes + size];
  }
}

/** Gives a file whose name says nothing the kind of its content. */
export function takeContent(file: SurveyedFile, { shows, size, compressed }: MemberContent): void {
  const name = innerName(posix.basename(file.path));
  const named = kindByName(name);
  if (shows === 'foreign' || (shows === 'featureless' && isBootFile(file.path))) file.kind = 'other';
  else if (shows !== 'featureless') [file.kind, file.isProved] = [shows, shows !== 'packed'];
  else if (compressed && named !== 'unknown') file.kind = named;
  else file.isWhole = size === undefined || size % SECTOR === 0;
}
