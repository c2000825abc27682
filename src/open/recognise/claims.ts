// The name as a witness. These names claim a format, and are asked only of a file that bears no signature.
import { constants, inflateSync } from 'node:zlib';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { hasMagic, startsWith, type Probe, type Sample } from '../../disk/sample.js';
import type { Candidate, Objection } from '../../wrappers/candidate.js';
import { mayEndBzip2 } from '../../codecs/stream/members.js';
import { innerName, isDmgName, isNamedAs } from '../../wrappers/compressed/probe.js';
import { layoutOf } from '../../volumes/disk-layout.js';

interface NameClaim {
  names: Pick<RegExp, 'test'>;
  what: string;
  /** What to do with a file that has no signature to miss, and is told by its name alone. */
  advice?: string;
  /** Set if the name is also that of plain sectors. Tells whether the file is a damaged container instead. */
  plainUnless?: Probe;
  /** Set if it is the name of plain sectors, and claims only that the file is not empty. */
  plain?: true;
  /** Set if the name claims a packing. Its first bytes may well be stored as they are, so they settle nothing. */
  packs?: true;
  salvagedBy?: Objection['salvagedBy'];
  /** Set for the formats that `convert` writes, which are not evidence or backups. */
  expendable?: true;
}

const VMDK_LINE_ENDS_AT = 73;

/** The rest of a sparse extent's header, or the descriptor that follows it. */
const isDamagedVmdk: Probe = ({ head }) =>
  hasMagic(head, '\n \r\n', VMDK_LINE_ENDS_AT) || head.includes('createType');

function startsWithZlib({ head }: Sample): boolean {
  try {
    return head[0] === 0x78 && inflateSync(head, { finishFlush: constants.Z_SYNC_FLUSH }).length > 0;
  } catch {
    return false;
  }
}

/** A DMG is told by its end. Without that, its first block still shows its codec. */
const startsCompressed = startsWith('BZh', 'bvx', '\xfd7zXZ');
const isCutDmg: Probe = (sample) =>
  sample.size % SECTOR !== 0 || startsCompressed(sample) || startsWithZlib(sample);

/** What a downloader or a backup adds to a name. */
const COPY_MARK = /(\.(\d{1,2}|part|partial|crdownload|download|bak|orig|old|tmp)|~)$/i;

const RESTORE = 'restore the disk from it first, with the program that made it';

/** The first that matches counts. */
const CLAIMS: NameClaim[] = [
  { names: /\.(ex?|s)01$/i, what: 'EWF evidence', salvagedBy: 'ewf' },
  { names: /\.(ex?|s|lx?)\d\d$/i, what: 'a segment of EWF evidence' },
  { names: /\.af[fm]$/i, what: 'an AFF image' },
  { names: /\.aff4$/i, what: 'an AFF4 container' },
  { names: /\.ad1$/i, what: 'an AD1 container' },
  { names: /\.(qcow2?|qed)$/i, what: 'a QEMU image', expendable: true },
  { names: /\.vdi$/i, what: 'a VDI image', expendable: true },
  { names: /\.a?vhdx?$/i, what: 'a VHD or VHDX image', expendable: true },
  { names: /-(s\d{3,}|delta|sesparse)\.vmdk$/i, what: 'a sparse VMDK extent' },
  { names: /-ctk\.vmdk$/i, what: "VMware's record of changed blocks", advice: 'name the .vmdk without -ctk' },
  { names: /(?<!-(flat|rdmp?))\.vmdk$/i, what: 'a VMDK image', plainUnless: isDamagedVmdk, expendable: true },
  { names: /\.dmg$/i, what: 'a DMG image', plainUnless: isCutDmg },
  { names: /\.(iso|cdr)$/i, what: 'a CD or DVD image', plain: true },
  { names: /\.nrg$/i, what: 'a Nero image', packs: true },
  { names: /\.sparseimage$/i, what: 'an Apple sparse image' },
  { names: /\.(ova|tar|zip|7z|rar|zipx)$/i, what: 'an archive', packs: true },
  { names: { test: (name) => innerName(name) !== name }, what: 'a compressed file', packs: true },
  {
    names: { test: (name) => isNamedAs('brotli', name.replace(COPY_MARK, '')) },
    what: 'a copy of a brotli file, which only its name reveals',
    advice: 'if it is whole, give it its own name back',
    packs: true,
  },
  { names: /\.(macbin|simg)$/i, what: 'a MacBinary file or an Android sparse image', packs: true },
  { names: /\.(cso|zso|daa|chd|wim|swm|esd)$/i, what: 'a packed image', packs: true },
  {
    names: /\.z\d\d$/i,
    what: 'a volume of a split zip archive',
    advice: 'name the .zip beside it',
  },
  {
    names: /\.r\d\d$/i,
    what: 'a volume of a split RAR archive',
    advice: 'unpack the .rar beside it first, with unrar x',
  },
  {
    names: /\.exe$/i,
    what: 'a program',
    advice: 'if it is a self-extracting archive, unpack it first, with 7zz x',
  },
  { names: /\.(cue|ovf)$/i, what: 'a descriptor, which is text' },
  { names: /\.(vbk|vib|vrb|tibx?|gh[os]|mrimgx?|v2i|spf|adi|asdf)$/i, what: 'a backup', advice: RESTORE },
  {
    names: /\.(hdi|fdi|nhd|2mg|imd|hfe|td0|scp|ipf|woz|d88|dc42)$/i,
    what: "an old machine's image with a header",
  },
];

/** Whether the file is a DMG that has lost its end, though it starts like a compressed file. */
export function isCompressedDmg(sample: Sample): boolean {
  const isWholeBzip2 = hasMagic(sample.head, 'BZh') && mayEndBzip2(sample.tail);
  return isDmgName(sample.name) && startsCompressed(sample) && !isWholeBzip2;
}

/** What a file of this name passes for, in words. */
export function claimOfName(name: string): string | undefined {
  return CLAIMS.find(({ names }) => names.test(name))?.what;
}

export async function objectionToName(
  { file }: Candidate,
  sample: Sample,
  firstRules = false,
): Promise<Objection | undefined> {
  const claim = CLAIMS.find(({ names }) => names.test(sample.name));
  if (!claim || (claim.packs && firstRules)) return undefined;
  const { what, advice, plain, plainUnless, packs, salvagedBy, expendable } = claim;
  const named = `${printable(sample.name)} is named as ${what}`;
  if (sample.size === 0)
    return { reason: `${named}, but is empty: copy or download it again`, expendable: true };
  if (plain) return undefined;
  const damage = `${named}, but lacks the signature of one: it is damaged, cut short or misnamed`;
  const layout = packs ? undefined : await layoutOf(file);
  // A container that was cut may start with plain sectors too, but then lacks some that they count.
  const isWhole = (layout?.size ?? Infinity) <= sample.size;
  if (!isWhole && plainUnless?.(sample)) return { reason: damage, expendable };

  if (layout) {
    if (plainUnless) return undefined;
    return {
      reason: `${named}, but starts with ${layout.what}, so it is read as a raw disk`,
      shown: 'whole',
    };
  }
  if (advice) return { reason: `${named}: ${advice}` };
  if (salvagedBy) return { reason: `${damage}; --on-corrupt zero shows what is left`, salvagedBy };
  if (!plainUnless || sample.size % SECTOR !== 0) return { reason: damage, expendable };
  const shown =
    'it is read as plain sectors, which is wrong if its header was lost; if it is right, give the format as raw, with --in or -f';
  return {
    reason: `${named}, but has no signature, partition table or file system; ${shown}`,
    shown: 'incomplete',
  };
}
