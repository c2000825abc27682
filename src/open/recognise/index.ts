// Which format or wrapper a file is in. Every file is a valid raw disk, so to find no signature proves
// nothing: a file is raw only when neither its content, its name nor its neighbours speak against that.
import { unsupported } from '../../base/error.js';
import { ISO_NAME, mayHoldTracks } from '../../formats/cue/probe.js';
import type { Sample } from '../../disk/sample.js';
import { hasMagic, sampleOf } from '../../disk/sample.js';
import { isFirst, possibleFirstsOf, readingsOf, type PartName } from '../../wrappers/split/names.js';
import { formatNamed, wrapperNamed } from '../../formats/table.js';
import { isFixed } from '../../formats/vhd/probe.js';
import { noteDoubt, type Candidate, type Objection } from '../../wrappers/candidate.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import { isCompressedDmg, objectionToName } from './claims.js';
import { formatOfSteps, stepsOf } from '../format-names.js';
import { objectionToCompanion } from './companions.js';
import { signedAs } from './content.js';
import { objectionToDamagedImage } from './damaged.js';
import { signedUnder } from './first-rules.js';
import { objectionToOldImage } from './old-machines.js';
import { objectionToPackedName, objectionToPacking } from './packings.js';
import { objectionToKind } from './refused.js';
import { objectionToText } from '../../wrappers/text-files.js';

export interface Foreknowledge {
  /** The format that the user or a child image says it is. */
  format?: string;
  /** Whether the user named the file, and may have left the wrappers out of its format. */
  typed?: boolean;
  /** Whether the file was joined from parts just now. */
  joined?: boolean;
  /** The format that shows this file's bytes, such as `gzip+raw`. */
  asRaw?: string;
  /** Whether the user asked for what is left of a damaged image. */
  salvage?: boolean;
  /** Whether a new image is about to replace the file, so that only what may be evidence is refused. */
  replacing?: boolean;
  /** Whether the file will be neither read nor changed, so that a forged header does no harm. */
  unread?: boolean;
  /** Whether an overlay's record asks for the rules in `first-rules.ts`. */
  firstRules?: boolean;
  /** How a LUKS volume is wanted, if the user has said so. */
  luksFile?: 'stored' | 'clear';
}

/** An imager numbers its parts even if there is only one. */
const RAW_NAME = /\.(raw|dd)(\.0*[01]|\.a{2,})?$/i;

/** A block device or an NBD export is a disk, whatever it is called. */
function isDevice({ file, isExport = false }: Candidate): boolean {
  return isExport || file.stats?.isFile() === false;
}

/** The ways to read the file's name as that of a part, which are worth a look at its neighbours. */
function namingsOf(candidate: Candidate, { joined }: Foreknowledge): PartName[] {
  if (joined) return [];
  return readingsOf(candidate.name).filter(({ likelihood }) =>
    isDevice(candidate) ? likelihood === 'certain' : likelihood !== 'unlikely',
  );
}

async function startsSet(candidate: Candidate, known: Foreknowledge, signed?: string): Promise<boolean> {
  const namings = namingsOf(candidate, known).filter(isFirst);
  // A segmented DMG finds its own parts, and so does the first volume of a zip archive.
  if (namings.length === 0 || signed === 'dmg' || /\.zx?01$/i.test(candidate.name)) return false;
  return (await import('./neighbours.js')).startsSet(candidate, namings, { signed, salvage: known.salvage });
}

async function objectionToPart(candidate: Candidate, known: Foreknowledge): Promise<Objection | undefined> {
  const namings = namingsOf(candidate, known);
  const firsts = known.joined || isDevice(candidate) ? [] : possibleFirstsOf(candidate.name);
  if (namings.length + firsts.length === 0) return undefined;
  const { objectionToLaterPart, objectionToProvedPart } = await import('./later-part.js');
  return (await objectionToLaterPart(candidate, namings)) ?? objectionToProvedPart(candidate, firsts);
}

/** An .hds file, expanding or plain, stands for the disk that the descriptor beside it makes it a part of. */
async function standsForParallelsDisk(candidate: Candidate, signed = 'parallels'): Promise<boolean> {
  if (signed !== 'parallels' || !/\.hds$/i.test(candidate.name)) return false;
  return (await import('../../formats/parallels/lone-image.js')).standsForDisk(candidate);
}

async function objectionToRaw(
  candidate: Candidate,
  sample: Sample,
  known: Foreknowledge,
): Promise<Objection | undefined> {
  const byKind = objectionToKind(sample) ?? objectionToOldImage(sample);
  if (byKind) return byKind;
  const asPart = await objectionToPart(candidate, known);
  if (asPart && !asPart.shown) return asPart;
  const objection =
    (known.firstRules ? undefined : objectionToPacking(sample)) ??
    objectionToText(sample) ??
    (/\.hds$/i.test(sample.name)
      ? await (await import('../../formats/parallels/lone-image.js')).objectionToPlainImage(candidate)
      : undefined) ??
    objectionToCompanion(sample) ??
    (isDevice(candidate) || known.firstRules ? undefined : objectionToPackedName(sample)) ??
    (isDevice(candidate) ? undefined : await objectionToName(candidate, sample, known.firstRules));
  if (objection && !objection.shown) return objection;
  // wipefs leaves the rest of a header on a device, too.
  return (isDevice(candidate) ? undefined : objectionToDamagedImage(sample)) ?? objection ?? asPart;
}

function wayToSeeBytes({ typed, asRaw = 'raw' }: Foreknowledge): string {
  if (!typed) {
    return `If it is a raw disk all the same, record that in its child, with vdmount rebase -u -F ${asRaw} -b PARENT CHILD`;
  }
  const stored = asRaw === 'raw' ? '' : '; --in raw shows the file that was named';
  return `To see its bytes as they are, use --in ${asRaw}, or -f ${asRaw}${stored}`;
}

/** A format that is given is believed, though the user may have named the one inside the wrappers. */
async function confirm(candidate: Candidate, given: string, known: Foreknowledge): Promise<string> {
  const mayBeWrapped = known.typed && given !== 'raw' && given !== 'split';
  if (!mayBeWrapped && given !== 'qcow2') return given;
  const signed = signedAs(await sampleOf(candidate.file, candidate.name));
  if (mayBeWrapped && (await startsSet(candidate, known, signed ?? given))) return 'split';
  // An encrypted qcow2 is still called qcow2, and only its header tells that it needs the bridge.
  if (given === 'qcow2' && signed === 'qcow2-encrypted') return signed;
  return mayBeWrapped && signed && wrapperNamed(signed) && !wrapperNamed(given) ? signed : given;
}

/** The name of a format or wrapper. A file that is ambiguous, or no disk image, is refused with ENOTSUP. */
export async function recognise(candidate: Candidate, known: Foreknowledge = {}): Promise<string> {
  if (known.format) return confirm(candidate, formatNamed(known.format)?.name ?? known.format, known);
  const sample = await sampleOf(candidate.file, candidate.name);
  const bears = signedUnder(known.firstRules, sample);
  const signed = bears && wrapperNamed(bears) && isCompressedDmg(sample) ? undefined : bears;
  if (await startsSet(candidate, known, signed)) return 'split';
  // A guest can write a header at the start of a fixed VHD, or a footer at the end of any other image.
  if (signed !== 'vhd' && isFixed(sample)) {
    throw unsupported(`it could be ${signed} or a fixed VHD; say which with --in, or -f`);
  }
  if (await standsForParallelsDisk(candidate, signed)) return 'parallels-disk';
  if (known.luksFile && (signed ?? 'luks') === 'luks' && hasMagic(sample.head, 'LUKS\xba\xbe'))
    return known.luksFile === 'clear' ? 'luks' : 'raw';
  if (signed && RAW_NAME.test(candidate.name) && !known.unread) {
    const format = formatOfSteps(stepsOf(known.asRaw ?? 'raw').with(-1, signed.replace('-encrypted', '')));
    const asSigned = known.typed
      ? `use --in ${format}, or -f ${format}`
      : `record that with vdmount rebase -u -F ${format} CHILD`;
    const doubt = `it is named as a raw disk, and has the signature of ${signed}, which its guest may have written`;
    throw unsupported(`${doubt}. If it is ${signed}, ${asSigned}. ${wayToSeeBytes(known)}`);
  }
  if (signed) return signed;
  if (mayHoldTracks(sample) && !isDevice(candidate) && !(known.firstRules && ISO_NAME.test(sample.name))) {
    if (await (await import('../../formats/cue/witness.js')).holdsTracks(candidate)) return 'cue';
  }

  const objection = await objectionToRaw(candidate, sample, known);
  if (!objection || (known.replacing && objection.expendable)) return 'raw';
  if (known.salvage && objection.salvagedBy) return objection.salvagedBy;
  if (!objection.shown) throw unsupported(`${objection.reason}. ${wayToSeeBytes(known)}`);
  (objection.shown === 'whole' ? noteDoubt : noteIncomplete)(candidate, objection.reason);
  return 'raw';
}
