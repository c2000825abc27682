// Location -> Layer: open the source, peel its wrappers, and let the format open the rest under the policy.
import { explain, misuse, unsupported } from '../base/error.js';
import { printable } from '../base/text.js';
import type { SourceDisk } from '../disk/disk.js';
import type { Image, Opener } from '../formats/format.js';
import { formatNamed } from '../formats/table.js';
import { describe, fileNameOf, resolvePath } from '../sources/location.js';
import type { FileFacts, OpenLayer } from './chain.js';
import { enterFolder } from './folders.js';
import { bridgedNamed } from './format-names.js';
import { unlockerFor } from './keys.js';
import { pooledFile } from './parts.js';
import type { PeeledFile } from './peeled-file.js';
import { openParent } from './parents/index.js';
import { openNamedPart } from './references/parts.js';
import { couldBeDisk, couldBeTracks } from './references/plausible.js';
import type { Session } from './session.js';
import { folderAround, openBytes } from './surroundings.js';
import type { Target } from './target.js';
import { fileAt, peel, unpackingWithin, wrappedLayer } from './wrappers.js';

/** What a format is given for the image `target`, whose bytes are `file`, unless it lies in a wrapper. */
export function openerFor(session: Session, target: Target, file: SourceDisk): Opener {
  return openerOf(session, target, { ...folderAround(session, target), file });
}

function openerOf(
  session: Session,
  target: Target,
  around: Omit<Opener, 'options' | 'parent' | 'unlock'>,
  disk?: string,
): Opener {
  const { onCorrupt, snapshot, allDisks, viaParent = (open) => open() } = target.options;
  // --parent is the way around a server that fails for the recorded name, so nothing may wait for that.
  const isRedirected =
    target.location.kind !== 'file' && target.options.parent?.[target.children.length] !== undefined;
  return {
    ...around,
    peek: isRedirected ? async () => undefined : around.peek,
    options: {
      onCorrupt,
      snapshot: target.children.length === 0 ? snapshot : undefined,
      disk,
      member: target.member?.path,
      allDisks,
    },
    unlock: unlockerFor(session, around.label),
    parent: (request) =>
      viaParent(() =>
        openParent({ session, child: target, file: around.file, openLayer, openFound }, request),
      ),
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

/** For a format whose images name their other files. What an archive holds is the stranger's own. */
function withNamedParts(
  session: Session,
  { location: from, guessed, member }: Target,
  format: string,
  opener: Opener,
): Opener {
  if (member) return opener;
  const isPlausible = format === 'cue' ? couldBeTracks : couldBeDisk;
  return {
    ...opener,
    sibling: async (path) =>
      openNamedPart(
        session,
        { from, to: resolvePath(path, from), guessed },
        () => opener.sibling(path),
        isPlausible,
      ),
  };
}

async function openImageIn(session: Session, target: Target, format: string, opener: Opener): Promise<Image> {
  if (opener.options.snapshot !== undefined && format !== 'qcow2' && format !== 'parallels') {
    throw misuse(`--snapshot needs a qcow2 image or a Parallels disk, and ${opener.label} is ${format}`);
  }
  const entry = formatNamed(format);
  const guarded = entry?.derivesNames ? opener : withNamedParts(session, target, format, opener);
  if (entry) return (await entry.load()).open(guarded);
  if (!bridgedNamed(format)) throw unsupported(`unknown format ${printable(format)}`);
  const luks = format === 'luks' && (await (await import('./luks-file.js')).openLuksFile(session, opener));
  if (luks) return luks;
  const { openBridged } = await import('./bridge/readable.js');
  return openBridged(session, format, guarded, target.options);
}

/** Opens the image in a file, whatever it is wrapped in. */
async function openFound(session: Session, target: Target, outer: PeeledFile): Promise<OpenLayer> {
  const { onCorrupt, disk } = target.options;
  const top = target.children.length === 0;
  const request = {
    format: target.format,
    typed: top,
    luksFile: top ? target.options.luksFile : undefined,
    options: { onCorrupt, disk: top ? disk : target.disk, allDisks: target.options.allDisks },
  };
  const { firstRules } = top ? target.options : target;
  const { found, format } = await peel(session, { ...outer, firstRules }, request);
  return openPeeled(session, target, outer, found, format);
}

/** Opens the image in `found`, which has come out of `outer`. */
export async function openPeeled(
  session: Session,
  target: Target,
  outer: PeeledFile,
  found: PeeledFile,
  format: string,
): Promise<OpenLayer> {
  const { firstRules } = found;
  const inner = { ...target, member: found.member };
  const opener: Opener = {
    ...openerOf(session, inner, found.around, found.wantedDisk),
    firstRules,
    unpacking: (file) => unpackingWithin(session, found, file),
  };
  try {
    const layer = layerOf(session, inner, opener, format, await openImageIn(session, inner, format, opener));
    return wrappedLayer({ ...layer, firstRules }, found, outer);
  } catch (error) {
    throw explain(error, { image: opener.label });
  }
}

/** The file that `asked` stands for, with no wrapper taken off, and the target that leads to that file. */
export async function openOuter(
  session: Session,
  asked: Target,
): Promise<{ target: Target; outer: PeeledFile }> {
  const target = {
    ...asked,
    location: await enterFolder(asked.location),
    files: new Map<string, FileFacts>(),
  };
  const { location } = target;
  const open = (): Promise<SourceDisk> => openBytes(session, location, target.trusted, target.files);
  try {
    const file = session.own(await (target.pooled ? pooledFile(describe(location), open) : open()));
    const found = fileAt(location, { ...folderAround(session, target), file });
    return { target, outer: { ...found, shownName: fileNameOf(asked.location) } };
  } catch (error) {
    throw explain(error, { image: describe(location) });
  }
}

/** Opens an image and its chain, read-only. */
export async function openLayer(session: Session, asked: Target): Promise<OpenLayer> {
  const { target, outer } = await openOuter(session, asked);
  return openFound(session, target, outer).catch((error: unknown) =>
    Promise.reject(explain(error, { image: describe(target.location) })),
  );
}
