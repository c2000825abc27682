// Location -> Layer: open the source, peel its wrappers, and let the format open the rest under the policy.
import type { SourceDisk } from '../disk/disk.js';
import { explain, hasCode, misuse, unsupported, VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import type { Image, Layer, Opener, ParentRequest } from '../formats/format.js';
import { noteDoubt } from '../wrappers/candidate.js';
import { formatNamed } from '../formats/table.js';
import type { ImageOptions } from '../options/image.js';
import { parseName } from '../sources/json-name.js';
import { describe, fileNameOf, originOf, spell, type Location } from '../sources/location.js';
import { expectCachedBase } from './overlay/cached-base.js';
import { checkBase } from './overlay/check-base.js';
import { filesOf, formatToOpen, requestedRecord, withFiles } from './overlay/record.js';
import type { FileFacts, OpenLayer } from './chain.js';
import { enterFolder } from './folders.js';
import type { Found, Member } from './found.js';
import { ALL_FORMATS, bridgedNamed, isKnownFormat } from './format-names.js';
import type { InputStack } from './inputs.js';
import { checkReference, realPlace } from './policy.js';
import type { Session } from './session.js';
import { folderAround, isUnanswered, openBytes } from './surroundings.js';
import { fileAt, peel, wrappedLayer } from './wrappers.js';

const MAX_CHAIN = 1000;
/** An image may name several others, or several places for its parent, so depth alone bounds nothing. */
const MAX_FOLLOWED = 4096;
/** Several inputs may share a base. Without a bound, a few small files could fill memory with copies of one. */
const MAX_USES = 16;

/** By top image: how often it has led to each place. */
const uses = new WeakMap<Location, Map<string, number>>();

export interface ChainOptions extends Readonly<ImageOptions> {
  /** Stands between each image and its parent, for a command that can do without some of the chain. */
  readonly viaParent?: (open: () => Promise<Layer>) => Promise<Layer>;
}

/** An image to open, and how we came to it. */
export interface Target {
  location: Location;
  format?: string;
  /** Whether the user named it, by typing it or by --allow-ref. */
  trusted: boolean;
  /** Set for a parent whose format nobody vouches for. */
  guessed?: boolean;
  /** The images above it, top first. */
  children: Location[];
  /** Set if the image lies in an archive at `location`. */
  member?: Member;
  /** Which of its disks its overlay records. That of the top image is among the options. */
  disk?: string;
  /** Set if an overlay above has a fingerprint, which covers the whole chain below it. */
  covered?: boolean;
  /** Collects the files that are opened for it. */
  files?: Map<string, FileFacts>;
  /** Those that were given for the top image of its chain. */
  options: ChainOptions;
}

/** What an image knows of its parent, wherever that is found. */
type Expected = Pick<Target, 'format' | 'disk' | 'covered' | 'options'>;

/** The target for a name that the user typed. A backing name counts from the overlay at `base`. */
export function namedTarget(
  session: Session,
  name: string,
  options: ChainOptions = {},
  base?: Location,
): Target {
  const { format } = options;
  const { location, format: spelled } = parseName(name, base);
  if (location.kind !== 'file' && location.kind !== 'qemu') session.typedOrigins.add(originOf(location));
  if (format && !isKnownFormat(format)) {
    const known = ALL_FORMATS.map((entry) => entry.name).sort();
    throw misuse(`unknown format ${printable(format)}; known are ${known.join(', ')}`);
  }
  return { location, format: spelled ?? format, trusted: true, children: [], options };
}

/** Opens what the image `child` names as its parent, if the policy lets it. */
async function follow(session: Session, child: Target, name: string, expected: Expected): Promise<OpenLayer> {
  const from = child.location;
  const children = [...child.children, from];
  if (++session.followed > MAX_FOLLOWED) throw unsupported(`it leads to more than ${MAX_FOLLOWED} images`);
  if (child.member) {
    const found = await child.member.parent(name, child.guessed ?? false);
    return openFound(session, { ...child, ...expected, guessed: !expected.format, children }, found);
  }
  const { location, format = expected.format } = parseName(name, from);
  const check = (to: Location): Promise<boolean> =>
    checkReference({ from, to, role: 'parent', guessed: child.guessed ?? false }, session.options);
  let trusted = await check(location);
  // The file that a folder stands for may be a link to anything.
  const file = await enterFolder(location);
  if (file !== location) trusted = await check(file);
  const place = await realPlace(file);
  if ((await Promise.all(children.map(realPlace))).includes(place)) {
    throw new VdmountError('ELOOP', 'the chain of parents is a loop');
  }
  const counts = uses.get(children[0]!) ?? new Map<string, number>();
  uses.set(children[0]!, counts.set(place, (counts.get(place) ?? 0) + 1));
  if (counts.get(place)! > MAX_USES)
    throw unsupported(`it leads to ${describe(file)} more than ${MAX_USES} times`);
  return openLayer(session, { ...expected, location, format, trusted, guessed: !format, children });
}

/** Opens what the user names, with --parent, as the parent of `child`. */
function openNamed(session: Session, child: Target, name: string, expected: Expected): Promise<OpenLayer> {
  const { location, format } = namedTarget(session, name, { format: expected.format });
  const children = [...child.children, child.location];
  return openLayer(session, { ...expected, location, format, trusted: true, children });
}

/** For a stack, --parent names its files in order, and then the parents of the first. */
async function openStack(
  session: Session,
  child: Target,
  stack: InputStack,
  expected: Expected,
): Promise<OpenLayer> {
  const [{ openInputs }, { movedFiles }] = await Promise.all([
    import('./inputs.js'),
    import('./overlay/moved-stack.js'),
  ]);
  const [depth, count] = [child.children.length, filesOf(stack).length];
  const { parent = [] } = child.options;
  const named = parent.slice(depth, depth + count);
  const places = movedFiles(
    stack,
    child.location,
    named.map((name) => parseName(name).location),
  );
  const now = withFiles(
    stack,
    (file, index) => named[index] ?? (places[index] ? spell(places[index]) : file),
  );
  const [first] = filesOf(now);
  return openInputs(session, now, (name, format) => {
    const options = {
      ...child.options,
      parent: name === first ? parent.toSpliced(depth + 1, count - 1) : [],
    };
    return (named.includes(name) ? openNamed : follow)(session, child, name, {
      ...expected,
      format,
      options,
    });
  });
}

/** Whether the error says that there is no file at the location, and not that the file lacks something. */
function isAbsent(error: unknown, location: Location): boolean {
  if (!(error instanceof VdmountError) || !hasCode(error, 'ENOENT')) return false;
  return location.kind === 'file' && error.image === describe(location) && hasCode(error.cause, 'ENOENT');
}

/** Whether a server answered that it has no file at the location. Some buckets deny access instead. */
function isNotServed(error: unknown, location: Location): boolean {
  if (!(error instanceof VdmountError) || !hasCode(error, 'ENOENT', 'EACCES')) return false;
  return location.kind !== 'file' && error.image === describe(location);
}

async function* namesFor({ names, search }: ParentRequest): AsyncIterable<string> {
  yield* names;
  if (search) yield await search();
}

function missingParent({ location, member }: Target, request: ParentRequest): VdmountError {
  const [first = ''] = request.names;
  const place = (): string => (member ? printable(first) : describe(parseName(first, location).location));
  const wanted = `its parent ${request.described ?? (first && place())}`;
  if (request.search && !member && location.kind !== 'file') {
    const reason = `${wanted} was not found, and a server's folders cannot be searched; pass --parent with its URL`;
    return new VdmountError('ENOENT', reason);
  }
  const where = member ? ' from the archive' : request.search ? ' from this folder and the one above' : '';
  return new VdmountError('ENOENT', `${wanted} is missing${where}; if it has moved, pass --parent`);
}

/** Tries the names in turn. A wrong parent says more than a missing one, so that is what gets reported. */
async function findParent(
  session: Session,
  child: Target,
  request: ParentRequest,
  expected: Expected,
): Promise<OpenLayer> {
  const moved = child.options.parent?.[child.children.length];
  let failure: unknown;
  let unanswered: unknown;
  const tried = new Set<string>();
  for await (const name of moved ? [moved] : namesFor(request)) {
    if (!moved && child.member?.lacks(name)) continue;
    const { location } = parseName(name, child.location);
    const place = await realPlace(location);
    // A failure deep in a chain would otherwise be met again for each spelling at each level.
    if (tried.has(place)) continue;
    tried.add(place);
    try {
      const parent = await (moved ? openNamed : follow)(session, child, name, expected);
      const mismatch = request.mismatch?.(parent);
      if (mismatch) {
        failure ??= new VdmountError('EINVAL', `${parent.label} is not its parent: ${mismatch}`);
        continue;
      }
      // A copy has the parent's UUID too, and may be in another state.
      if (unanswered) {
        const doubt = `${parent.label} is taken for its parent, since a likelier file failed: ${explain(unanswered).message}`;
        noteDoubt({ log: session.log, label: describe(child.location) }, doubt);
      }
      return parent;
    } catch (error) {
      if (isUnanswered(error, location)) unanswered ??= error;
      const absent = isAbsent(error, location) || (request.search && isNotServed(error, location));
      if (moved || !absent) failure ??= error;
    }
  }
  throw failure ?? missingParent(child, request);
}

async function openParent(
  session: Session,
  child: Target,
  file: SourceDisk,
  request: ParentRequest,
): Promise<OpenLayer> {
  if (child.children.length + 1 >= MAX_CHAIN)
    throw unsupported(`the chain is more than ${MAX_CHAIN} images deep`);
  const record = requestedRecord(request);
  expectCachedBase(session, record);
  const { location, options, covered = false } = child;
  const expected = {
    format: formatToOpen(record),
    disk: record.disk,
    covered: covered || record.fingerprint !== undefined,
    options,
  };
  const names = request.names.map((name, index) => (index === 0 ? record.name : name));
  const parent = await (record.stack
    ? openStack(session, child, record.stack, expected)
    : findParent(session, child, { ...request, names }, expected));
  await checkBase(session, { location, record, modified: file.stats?.mtimeMs }, parent, covered);
  return parent;
}

/** What a format is given for the image `target`, whose bytes are `file`, unless it lies in a wrapper. */
export function openerFor(session: Session, target: Target, file: SourceDisk): Opener {
  return openerOf(session, target, { ...folderAround(session, target), file });
}

function openerOf(
  session: Session,
  target: Target,
  around: Omit<Opener, 'options' | 'parent'>,
  disk?: string,
): Opener {
  const { onCorrupt, snapshot, viaParent = (open) => open() } = target.options;
  return {
    ...around,
    options: {
      onCorrupt,
      snapshot: target.children.length === 0 ? snapshot : undefined,
      disk,
      member: target.member?.path,
    },
    parent: (request) => viaParent(() => openParent(session, target, around.file, request)),
  };
}

/** The layer that `image`, read from `opener`, makes. The session closes it. */
export function layerOf(
  session: Session,
  target: Target,
  opener: Opener,
  format: string,
  image: Image,
): OpenLayer {
  session.own(image.disk);
  const { file, name, label } = opener;
  return {
    ...image,
    parent: image.parent as OpenLayer,
    format,
    name,
    label,
    location: target.location,
    file,
    files: target.files,
  };
}

async function openImageIn(session: Session, target: Target, format: string, opener: Opener): Promise<Image> {
  if (opener.options.snapshot !== undefined && format !== 'qcow2' && format !== 'parallels') {
    throw misuse(`--snapshot needs a qcow2 image or a Parallels disk, and ${opener.label} is ${format}`);
  }
  const entry = formatNamed(format);
  if (entry) return (await entry.load()).open(opener);
  if (!bridgedNamed(format)) throw unsupported(`unknown format ${printable(format)}`);
  const { openBridged } = await import('./bridge/readable.js');
  return openBridged(session, format, opener, target.options);
}

/** Opens the image in a file, whatever it is wrapped in. */
async function openFound(session: Session, target: Target, outer: Found): Promise<OpenLayer> {
  const { onCorrupt, disk } = target.options;
  const top = target.children.length === 0;
  const request = {
    format: target.format,
    typed: top,
    options: { onCorrupt, disk: top ? disk : target.disk },
  };
  const { found, format } = await peel(session, outer, request);
  const inner = { ...target, member: found.member };
  const opener = openerOf(session, inner, found.around, found.wantedDisk);
  try {
    const layer = layerOf(session, inner, opener, format, await openImageIn(session, inner, format, opener));
    return wrappedLayer(layer, found, outer);
  } catch (error) {
    throw explain(error, { image: opener.label });
  }
}

/** Opens an image and its chain, read-only. */
export async function openLayer(session: Session, asked: Target): Promise<OpenLayer> {
  const target = {
    ...asked,
    location: await enterFolder(asked.location),
    files: new Map<string, FileFacts>(),
  };
  const { location } = target;
  try {
    const file = session.own(await openBytes(session, location, target.trusted, target.files));
    const found = fileAt(location, { ...folderAround(session, target), file });
    return await openFound(session, target, { ...found, shownName: fileNameOf(asked.location) });
  } catch (error) {
    throw explain(error, { image: describe(location) });
  }
}
