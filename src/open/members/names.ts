// What the files in an archive are, as far as their names tell.
import { posix } from 'node:path';
import { isFirst, readingsOf } from '../../wrappers/split/names.js';
import { folderKindOf } from '../folders.js';
import type { OpenArchive } from './index.js';

/** `packed` is an archive, or a compressed file whose name does not say what it holds. `part` is opened through another file, and `other` is surely no disk. */
export type MemberKind = 'image' | 'raw' | 'removable' | 'packed' | 'unknown' | 'part' | 'other';

const COMPRESSED = /\.(gz|xz|bz2|zst)$/i;
const DOCUMENT =
  'txt|md|rst|nfo|diz|log|csv|tsv|pdf|html?|rtf|docx?|xlsx?|odt|xml|json|ya?ml|ini|cfg|conf|plist|torrent|sqlite|' +
  'md5|sha\\d*|(md5|sha\\d*)sums?|sfv|asc|sig|pem|cert|mf|ovf|vbox|vbox-prev|vmx|vmxf|vmsd|vmem|vmsn|nvram|pvs|' +
  'jpe?g|png|gif|tiff?|bmp|svg|sh|bat|ps1|py|exe|dll|jar';

/** The first that matches counts. A name is asked without the suffix of a compressor. */
const NAMES: [MemberKind, RegExp][] = [
  // The attributes that macOS packs beside each file.
  ['other', /(^|\/)(\._[^/]*$|\.DS_Store$|__MACOSX\/)/],
  ['image', /(^|\/)DiskDescriptor\.xml$/],
  // Extents, segments and volumes, which are opened through another file.
  [
    'part',
    /(-([sf]\d{3,}|flat|delta|sesparse|ctk)\.vmdk|\.(ex?|s)(?!01)\d\d|\.dmgpart|\.aff?4\.a?\d+|\.zx?\d\d+)$/i,
  ],
  ['other', new RegExp(`(\\.(${DOCUMENT})|(^|/)(README|LICEN[SC]E|COPYING|Vagrantfile|\\w+SUMS))$`, 'i')],
  ['image', /\.(vmdk|a?vhdx?|vdi|qcow2?|qed|(ex?|s)01|aff4?|afm|dmg|sparseimage|cue)$/i],
  ['raw', /\.(img|raw|dd)$/i],
  ['removable', /\.(iso|cdr|ima|vfd|flp|dsk|adf)$/i],
  ['packed', /\.(zipx?|7z|tar|tgz|txz|tbz2?|tzst|ova|box)$/i],
];

export function kindByName(path: string): MemberKind {
  const name = path.replace(COMPRESSED, '');
  return NAMES.find(([, pattern]) => pattern.test(name))?.[0] ?? 'unknown';
}

/** For each image that is a folder, the file that stands for it. */
function mainFiles(paths: Iterable<string>): Map<string, string> {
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

/** Returns what tells a file's kind by its name and those of the others. */
export function namingIn({ members }: OpenArchive): (path: string) => MemberKind {
  const mains = mainFiles(members.keys());
  const firsts = new Map<string, string>();
  const withSheets = new Set<string>();
  for (const path of members.keys()) {
    if (/\.cue$/i.test(path)) withSheets.add(posix.dirname(path));
    const part = /[01a](\.[^./]*){0,2}$/i.test(path) ? partOf(path) : undefined;
    if (part?.first && !(firsts.get(part.set)! <= part.counter)) firsts.set(part.set, part.counter);
  }
  return (path) => {
    // The tracks of a CD are opened through its cue sheet.
    if (/\.bin$/i.test(path) && withSheets.has(posix.dirname(path)))
      return kindByName(path) === 'other' ? 'other' : 'part';
    const main = mainFileOver(path, mains);
    if (main) return path === main ? 'image' : 'other';
    const kind = kindByName(path);
    const part = kind === 'other' || kind === 'part' || firsts.size === 0 ? undefined : partOf(path);
    // Any extension is a counter of letters, and numbered images each stand alone.
    if (!part || !firsts.has(part.set) || kind === 'image' || (kind !== 'unknown' && /\D/.test(part.counter)))
      return kind;
    if (firsts.get(part.set) !== part.counter) return 'part';
    const whole = kindByName(part.joined);
    return whole === 'unknown' ? 'raw' : whole;
  };
}
