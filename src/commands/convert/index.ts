// Copies the disk of one or more images, end to end, into a new image.
import { concat } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { explain, misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { dirtyRanges, findBitmap, flawOf } from '../../formats/qcow2/metadata/bitmaps.js';
import { newBitmap, setBitmaps, withRanges } from '../../formats/qcow2/edit/bitmaps.js';
import { HeaderStore } from '../../formats/qcow2/metadata/header-store.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { rewrite } from '../../formats/qcow2/edit/rewrite.js';
import type { WritableFile } from '../../sources/file/writable-file.js';

import { isSameChain, showsWrites } from '../../open/backing/stamp.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { findGeometry } from '../../open/geometry.js';
import { withSession, type Session } from '../../open/session.js';
import { allocatedDisk } from '../../open/allocation.js';
import { openBacking } from '../backing.js';
import { copyInto } from './feed.js';
import { checkSectorSize } from './sector-size.js';
import { sourcesOf, whileChecking, type SourceOptions } from './source.js';
import { bitmapsOf, openInPlace, openInput, type SnapshotChoice } from '../input.js';
import { copyRanges } from '../copy.js';
import { checkExpendable, makeImage, targetPath, type TargetSettings } from './target.js';
import type { JobOptions } from '../job.js';
import { restoredIdentity } from './restore.js';

export interface ConvertOptions extends JobOptions, SourceOptions {
  /** Cylinders, heads and sectors, in place of the source's. */
  geometry?: string;
  compress?: boolean;
  sparseSize?: number;
  load?: SnapshotChoice;
  /** Copy the top image's bitmaps too. */
  bitmaps?: boolean;
  skipBrokenBitmaps?: boolean;
  /** Write into an image or a device that exists. */
  existing?: boolean;
  /** That target holds only zeros. */
  targetIsZero?: boolean;
  /** Set if the user has named the target's format. */
  targetFormat?: string;
  /** Do not give a copy of a backup the UUID of the disk that was backed up. */
  newUuid?: boolean;
}

const RECORD_GEOMETRY = ['vdi', 'vhd', 'vmdk'];

/** How far down the source's chain `base` is, if it is surely there. A mount may have opened it long ago. */
async function depthIn(top: OpenLayer, base: OpenLayer): Promise<number | undefined> {
  const [chain, below] = [chainOf(top), chainOf(base)];
  const depth = chain.length - below.length;
  // The top may be showing a snapshot.
  if (depth < 1 || !below.every(showsWrites)) return undefined;
  return (await isSameChain(chain[depth], base)) ? depth : undefined;
}

/** Checks the bitmaps now, and returns what copies them into the finished image. */
async function bitmapCopier(
  source: OpenLayer,
  { skipBrokenBitmaps }: ConvertOptions,
): Promise<(file: WritableFile) => Promise<void>> {
  const found = await bitmapsOf(source);
  if (!found) throw new VdmountError('EINVAL', 'it cannot hold bitmaps', { image: source.label });
  const bitmaps = found.bitmaps
    .filter((bitmap) => !(skipBrokenBitmaps && flawOf(bitmap, found.header)))
    .map(({ name }) => findBitmap(found.bitmaps, name, found.header));
  return async (file) => {
    if (bitmaps.length === 0) return;
    const { header, bytes } = await readHeader(file);
    await rewrite(file, new HeaderStore(file, header, bytes), async (draft) => {
      const copies = [];
      for (const bitmap of bitmaps) {
        const empty = await newBitmap(draft, bitmap.name, 2 ** bitmap.granularityBits);
        const ranges = dirtyRanges(source.file, found.header, bitmap);
        copies.push(await withRanges(draft, { ...empty, flags: bitmap.flags }, ranges));
      }
      await setBitmaps(draft, copies);
    });
  };
}

/** What lies past the source's end stays as it is. */
async function overwrite(
  session: Session,
  source: Disk,
  path: string,
  format: string,
  { progress, sparseSize, targetIsZero, targetFormat }: ConvertOptions,
): Promise<void> {
  const found = await checkExpendable(session, path);
  if (!targetFormat && found !== format) {
    throw misuse(
      `${printable(path)} is a ${found} image; pass -O ${found} to write into its disk, or -O ${format} to write over it`,
    );
  }
  const { disk } = await openInPlace(session, path, { format });
  if (disk.size < source.size) {
    const reason = `it holds ${disk.size} bytes, and the source has ${source.size}`;
    throw new VdmountError('ENOSPC', reason, { image: printable(path) });
  }
  await copyRanges(source, disk, [[0, source.size]], {
    signal: session.signal,
    progress,
    sparseSize,
    targetIsZero,
  });
  await disk.flush();
}

export function convert(
  names: string[],
  target: string,
  settings: TargetSettings,
  options: ConvertOptions = {},
): Promise<void> {
  const { compress, sparseSize, load, progress } = options;
  if (names.length > 1 && (load || options.bitmaps)) throw misuse('-l and --bitmaps take one source');
  if (load && options.bitmaps) throw misuse('bitmaps do not describe a snapshot');
  if ((compress || options.bitmaps) && settings.format !== 'qcow2')
    throw misuse('-c and --bitmaps need -O qcow2');
  const recordsGeometry = RECORD_GEOMETRY.includes(settings.format) && !options.existing;
  if (options.geometry && !recordsGeometry)
    throw misuse('--geometry needs a new image, with -O vdi, vmdk or vpc');
  return withSession(options, async (session) => {
    const path = targetPath(target);
    const layers: OpenLayer[] = [];
    for (const [index, name] of names.entries()) {
      // --parent speaks of the first source.
      layers.push(
        await openInput(session, name, index === 0 ? options : { ...options, parent: undefined }, {
          command: 'convert',
          targets: [path],
        }),
      );
    }
    const sources = await sourcesOf(session, layers, options);
    if (!options.anySectorSize) await checkSectorSize(layers[0]!, settings.format);
    const disks = sources.map(({ disk }) => disk);
    const source = disks.length === 1 ? disks[0]! : concat(disks);
    // What is overwritten cannot be taken back, so the checksums come first.
    if (options.existing) await whileChecking(session, sources, async () => {});
    if (options.existing) return overwrite(session, source, path, settings.format, options);

    // The base must be seen as whoever opens the target will see it, so it gets none of the source's options.
    const record = settings.backing && (await openBacking(session, path, settings.backing));
    const base = record && {
      disk: await allocatedDisk(record.layer),
      depth: layers.length === 1 ? await depthIn(layers[0]!, record.layer) : undefined,
    };
    const copyBitmaps = options.bitmaps ? await bitmapCopier(layers[0]!, options) : undefined;
    const restores = layers.length === 1 && !options.newUuid;
    const identity = restores ? restoredIdentity(session, layers[0]!, path, settings.format) : undefined;
    const chain = layers.length === 1 ? chainOf(layers[0]!) : [];
    const geometry = recordsGeometry
      ? await findGeometry(source, chain, session.log, options.geometry)
      : undefined;
    await makeImage(
      session,
      path,
      settings,
      { size: source.size, geometry, compress, base: record, identity },
      async (writer, file) => {
        try {
          await whileChecking(session, sources, (witness) =>
            copyInto(writer, { source, base, sparseSize, witness, signal: session.signal, progress }),
          );
          await writer.finish();
          await copyBitmaps?.(file);
        } catch (error) {
          throw explain(error, { image: printable(path) });
        }
      },
    );
  });
}
