// The manifests that lie beside a local image: an unpacked appliance's, or those of the bag that it is in.
import { lstat, readdir } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { explain, hasCode } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { isBagManifest, manifestReader, type ListedDigest } from '../../open/members/manifests.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { openBytes } from '../../open/surroundings.js';
import { noteDamage } from '../../wrappers/opener.js';
import { filesOf, type ImageFile } from './files.js';
import { layersUnder, type Offered } from './offers.js';

export interface ManifestLine extends Pick<ListedDigest, 'algorithm' | 'stored'> {
  /** The manifest's path. */
  manifest: string;
  file: Pick<ImageFile, 'label' | 'name' | 'open'>;
}

const namesIn = (folder: string): Promise<string[]> =>
  readdir(folder).then(
    (names) => names.sort(),
    () => [],
  );

/** A link is not followed out of the folder, and a pipe is never opened. */
const isPlainFile = (path: string): Promise<boolean> =>
  lstat(path).then(
    (stats) => stats.isFile(),
    () => false,
  );

/** Each folder that has manifests which may list the file at `path`, with their names. */
async function* manifestsAround(path: string): AsyncIterable<{ folder: string; names: string[] }> {
  const beside = await namesIn(dirname(path));
  if (beside.some((name) => /\.ovf$/i.test(name)))
    yield { folder: dirname(path), names: beside.filter((name) => /\.mf$/i.test(name)) };
  for (let below = dirname(path); below !== '/'; below = dirname(below)) {
    const folder = dirname(below);
    if (basename(below) === 'data' && (await isPlainFile(join(folder, 'bagit.txt'))))
      yield { folder, names: (await namesIn(folder)).filter(isBagManifest) };
  }
}

/**
 * What they list for `files`, and for the files that describe those: an appliance's descriptor, and a bag's tag files.
 * The rest of a bag is other people's disks, and is not read. `ownOnly` leaves out the describing files too.
 */
export async function listedBeside(
  session: Session,
  files: ImageFile[],
  { ownOnly = false } = {},
): Promise<ManifestLine[]> {
  const local = new Map(files.flatMap((file) => (file.path ? [[resolve(file.path), file] as const] : [])));
  const [first] = local.keys();
  if (!first) return [];
  const open = (path: string) => () => openBytes(session, { kind: 'file', path }, false);
  const read = manifestReader();
  const listed: ManifestLine[] = [];

  async function digestsIn(folder: string, name: string): Promise<ListedDigest[]> {
    const path = join(folder, name);
    if (!(await isPlainFile(path))) return [];
    try {
      return await read(name, { size: (await lstat(path)).size, open: open(path) });
    } catch (error) {
      if (!hasCode(error, 'EACCES', 'ENOTSUP')) throw error;
      session.log.warn({}, `a manifest is not checked: ${explain(error).message}`);
      return [];
    }
  }

  async function describingFile(manifest: string, name: string): Promise<ManifestLine['file'] | undefined> {
    const path = join(dirname(manifest), name);
    if (!(await isPlainFile(path))) {
      noteDamage(
        { log: session.log, label: printable(manifest) },
        `it lists ${printable(name)}, which is missing`,
      );
      return undefined;
    }
    // It counts as an input from now on, so that no audit trail is written into it.
    const label = printable(path);
    session.sources.set(label, { size: (await lstat(path)).size, path });
    return { label, name, open: open(path) };
  }

  for await (const { folder, names } of manifestsAround(first)) {
    const own = new Map([...local].map(([path, file]) => [relative(folder, path), file]));
    const ownFile = ({ paths }: ListedDigest): ImageFile | undefined =>
      own.get(paths.find((path) => own.has(path))!);
    for (const name of names) {
      const manifest = join(folder, name);
      const digests = await digestsIn(folder, name);
      const isOfTags = name.startsWith('tagmanifest-');
      if (!isOfTags && !digests.some(ownFile)) continue;
      for (const digest of digests) {
        const { algorithm, stored, paths } = digest;
        const [file, other] = [ownFile(digest), paths[0]!];
        const describes = !ownOnly && !other.includes('/') && (isOfTags || /\.ovf$/i.test(other));
        const covered = file ?? (describes ? await describingFile(manifest, other) : undefined);
        if (covered) listed.push({ manifest, algorithm, stored, file: covered });
      }
    }
  }
  return listed;
}

/** What they list for the files that the disk of `top` is read from, as checksums for a copy to check. */
export async function offersBeside(session: Session, top: OpenLayer): Promise<Offered[]> {
  const offers: Offered[] = [];
  for (const layer of layersUnder(top)) {
    const files = filesOf(session, layer);
    for (const { manifest, file, algorithm, stored } of await listedBeside(session, files, {
      ownOnly: true,
    })) {
      const { size } = files.find(({ label }) => label === file.label)!;
      const listed = { name: `file ${file.name} in ${manifest}`, algorithm, stored };
      // A raw file is hashed as it is copied.
      const isDisk = layer.format === 'raw' && layer.disk.size === size;
      offers.push({ layer, checksum: isDisk ? listed : { ...listed, length: size, open: file.open } });
    }
  }
  return offers;
}
