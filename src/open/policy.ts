// What an image may refer to. Images come from strangers, so every name in one passes through here.
// Some names are refused outright. Others are in doubt, which the user's consent or the image's proof can settle.
import type { Stats } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { VdmountError } from '../base/error.js';
import { pasteable } from '../base/text.js';
import type { AccessOptions } from '../options/image.js';
import { describe, fileNameOf, originOf, type Location } from '../sources/location.js';
import type { SourceOptions } from '../sources/source.js';
import { noteStanding, standingOf } from '../sources/standing.js';
import { inFolder, isPublic, isUnder, liesWith, resolved } from './references/places.js';
import type { Session } from './session.js';

export interface Reference {
  from: Location;
  to: Location;
  /** The image names a `part`, such as an extent or a data file. The name of a `segment` follows from the image's own. */
  role: 'parent' | 'part' | 'segment';
  /** Whether `from` is a parent whose format nobody recorded. */
  guessed?: boolean;
}

export interface Admission {
  /** Whether the user allowed it by name. */
  allowed: boolean;
  /** The place, with links resolved. */
  real: Location;
  /** Why it may be none of the image's business. */
  doubt?: string;
}

export const NEEDS_CREDENTIALS = 'it opens only with your credentials';
const GUESSED = 'its own format was not recorded by its child, and a guest can write any header';
const HIDDEN = 'it is hidden, or in a hidden folder';
const OUTSIDE = "it lies outside the image's folder";

/** How to go on for one run. People paste it into a shell, and a stranger chose the name. */
export function adviceToAllow(real: Location): string {
  const shown = describe(real);
  const prefix = real.kind === 'qemu' && shown !== real.spec ? 'with that name in full' : pasteable(shown);
  return `If you trust the image, pass --allow-ref ${prefix}`;
}

export function refusal({ from, to }: Reference, why: string, advice?: string): VdmountError {
  const reason = `refused to open ${describe(to)}: ${why}${advice ? `. ${advice}` : ''}`;
  return new VdmountError('EPERM', reason, { image: describe(from) });
}

function noRefsObjection(role: Reference['role'], { noRefs }: AccessOptions): string | undefined {
  if (!noRefs || role === 'segment') return undefined;
  return `--no-refs permits no ${role === 'parent' ? 'parent' : 'extent or data file'}`;
}

/** Why a member of an archive may not have another as its parent. */
export function parentObjection(guessed: boolean, options: AccessOptions): string | undefined {
  return noRefsObjection('parent', options) ?? (guessed ? GUESSED : undefined);
}

async function reasonToRefuse(
  { from, to, role, guessed }: Reference,
  stats?: Stats,
): Promise<string | undefined> {
  if (guessed) return GUESSED;
  if (to.kind === 'qemu' && !(from.kind === 'qemu' && (await inFolder(from, to)))) {
    return 'only the QEMU bridge opens that';
  }
  if (from.kind !== 'file' && to.kind !== 'qemu') {
    if (to.kind === 'file') return 'a remote image may not name a local file';
    if (from.kind === 'qemu' || originOf(from) !== originOf(to)) {
      return 'a remote image may name only its own server';
    }
  }
  if (role !== 'parent' && !(await inFolder(from, to))) return OUTSIDE;
  if (to.kind !== 'file') return undefined;
  if (stats && !stats.isFile() && !stats.isDirectory()) return 'it is not a regular file';
  return /^\/(proc|sys)\//.test(to.path) ? 'it is a file of the kernel' : undefined;
}

/** `path` is real. */
async function doubtAbout({ from, to, role }: Reference, path: string): Promise<string | undefined> {
  // The segments of a hidden file are hidden too.
  const isNextSegment =
    role === 'segment' && fileNameOf(from).startsWith('.') && fileNameOf(to) === basename(path);
  if (await liesWith(from, isNextSegment ? join(dirname(path), 'segment') : path)) return undefined;
  // A part may come to be written.
  if (role === 'part') return HIDDEN;
  if (await isPublic(path)) return undefined;
  const where = (await inFolder(from, { kind: 'file', path })) ? HIDDEN : OUTSIDE;
  return `${where}, and not everyone may read it`;
}

/** The file whose permissions guard a location. A socket's are all that guards its server. */
function guardOf(to: Location): string | undefined {
  if (to.kind === 'file') return to.path;
  return to.kind === 'nbd' && 'socket' in to.server ? to.server.socket : undefined;
}

/** Throws if the reference is refused whatever the image can show. Opens nothing. */
export async function judge(reference: Reference, options: SourceOptions): Promise<Admission> {
  const { from, to, role } = reference;
  const objection = noRefsObjection(role, options);
  if (objection) throw refusal(reference, objection);
  const path = guardOf(to);
  const [known, stats] = path
    ? await Promise.all([realpath(path).catch(() => undefined), stat(path).catch(() => undefined)])
    : [];
  // The kernel follows links that realpath cannot: through a very long path, or to a deleted file.
  if (stats && !known)
    throw refusal(reference, 'its links lead to a file with no usable name, so --allow-ref cannot help');
  const real: Location = to.kind === 'file' ? { kind: 'file', path: known ?? (await resolved(to.path)) } : to;
  if (await isUnder(real, options.allowRef)) return { allowed: true, real };
  const why = await reasonToRefuse({ ...reference, to: real }, to.kind === 'file' ? stats : undefined);
  if (why) throw refusal(reference, why, adviceToAllow(real));
  if (from.kind !== 'file') return { allowed: false, real };
  if (to.kind !== 'file' && options.typedServersOnly && !options.offline)
    throw refusal(reference, 'info contacts a server that an image names only with --backing-chain');
  return { allowed: false, real, doubt: known && (await doubtAbout(reference, known)) };
}

/** Lets the user's credentials go to `to`. But those for one server are not for another that an image on it names. */
export function vouchFor(session: Session, { from, to }: Pick<Reference, 'from' | 'to'>): void {
  noteStanding(session, to, 'vouched');
  if (from.kind === 'file' && to.kind !== 'file' && to.kind !== 'qemu')
    session.typedOrigins.add(originOf(to));
}

/** Judges the reference, and settles whether it is fetched with credentials: those of an image hold for its folder. */
export async function admit(session: Session, reference: Reference): Promise<Admission> {
  const { from, to } = reference;
  const verdict = await judge(reference, session.options);
  if (verdict.allowed) vouchFor(session, reference);
  else if (to.kind !== 'file') {
    const inherited = (await inFolder(from, to)) ? standingOf(session, from) : 'anonymous';
    noteStanding(session, to, inherited);
    // Another image's trial is no leave for this one.
    if (inherited === 'anonymous' && standingOf(session, to) === 'trial')
      return { ...verdict, doubt: NEEDS_CREDENTIALS };
  }
  return verdict;
}

/** For a file of which the image has no proof, so that any doubt is a refusal. */
export async function checkReference(session: Session, reference: Reference): Promise<Admission> {
  const verdict = await admit(session, reference);
  if (verdict.doubt) throw refusal(reference, verdict.doubt, adviceToAllow(verdict.real));
  return verdict;
}
