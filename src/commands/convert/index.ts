// Copies the disk of one or more images, end to end, into a new image.
import { resolve } from 'node:path';
import { explain, misuse } from '../../base/error.js';
import { silentLog } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { alignUp } from '../../base/units.js';
import { concat, padded } from '../../disk/compose.js';
import { allocatedDisk } from '../../open/allocation.js';
import { isSameChain, showsWrites } from '../../open/backing/stamp.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { requireKeysUsed } from '../../open/keys.js';
import { withSession, type Session } from '../../open/session.js';
import { NOT_OF_FIRST } from '../../options/image.js';
import type { AuditOptions } from '../../options/mount.js';
import { openBacking } from '../backing.js';
import type { Digest } from '../checksums/digests.js';
import type { CheckedChecksum } from '../checksums/index.js';
import { openInput, type SnapshotChoice } from '../input.js';
import type { JobOptions } from '../job.js';
import { provenanceOf, type Provenance } from '../report.js';
import { audited } from '../trail.js';
import { bitmapCopier } from './bitmaps.js';
import { caseDataFor, fillWriter, type CopyRequest } from './fill.js';
import { geometryFor, RECORD_GEOMETRY } from './geometry.js';
import { Losses, type LostRanges } from './losses.js';
import { overwrite } from './overwrite.js';
import { restoredIdentity } from './restore.js';
import { fitSectors } from './sector-size.js';
import { sourcesOf, type CheckedCopy, type LeniencyOptions } from './source.js';
import { checkStandardOutput, STANDARD_OUTPUT, standardOutputWriter } from './standard-output.js';
import { makeImage, targetPath, type TargetFile, type TargetSettings } from './target.js';

export interface ConvertOptions extends JobOptions, LeniencyOptions, AuditOptions {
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
  /** Add zeros up to a multiple of this. */
  roundUp?: number;
  digest?: Digest[];
}

export interface Conversion extends Provenance, LostRanges {
  sources: { image: string; format: string; size: number }[];
  /** `size` is that of the disk that was written, with any zeros that were added. */
  target: { image: string; format: string; size: number; files: TargetFile[] };
  /** Of that disk, in lower-case hex. */
  hashes: Record<string, { computed: string }>;
  /** What the sources store, as it was checked on the way. */
  checksums: CheckedChecksum[];
  damage: string[];
  /** Why a source is not known to be whole. */
  incomplete: string[];
}

/** How far down the source's chain `base` is, if it is surely there. A mount may have opened it long ago. */
async function depthIn(top: OpenLayer, base: OpenLayer): Promise<number | undefined> {
  const [chain, below] = [chainOf(top), chainOf(base)];
  const depth = chain.length - below.length;
  // The top may be showing a snapshot.
  if (depth < 1 || !below.every(showsWrites)) return undefined;
  return (await isSameChain(chain[depth], base)) ? depth : undefined;
}

function checkRequest(
  names: string[],
  target: string,
  settings: TargetSettings,
  options: ConvertOptions,
): void {
  const { load, bitmaps, existing, audit } = options;
  const { format } = settings;
  if (names.length > 1 && (load || bitmaps)) throw misuse('-l and --bitmaps take one source');
  if (load && bitmaps) throw misuse('bitmaps do not describe a snapshot');
  if (bitmaps && format !== 'qcow2') throw misuse('--bitmaps needs -O qcow2');
  if (options.geometry && (existing || !RECORD_GEOMETRY.includes(format)))
    throw misuse('--geometry needs a new image, with -O qcow2, vdi, vmdk or vpc');
  if (target === STANDARD_OUTPUT) checkStandardOutput(settings, options);
  else if (audit && resolve(audit) === targetPath(target))
    throw misuse('the target cannot be the audit trail');
}

async function writeImage(
  session: Session,
  copy: CopyRequest & { sectorSize?: number },
  path: string,
  settings: TargetSettings,
  options: ConvertOptions,
): Promise<CheckedCopy & { files: TargetFile[] }> {
  const { sources, disk, sectorSize } = copy;
  const only = sources.length === 1 ? sources[0]!.layer : undefined;
  // The base must be seen as whoever opens the target will see it, so it gets none of the source's options.
  const record = settings.backing && (await openBacking(session, path, settings.backing));
  const base = record && {
    disk: await allocatedDisk(record.layer),
    depth: only && (await depthIn(only, record.layer)),
  };
  const copyBitmaps = options.bitmaps ? await bitmapCopier(only!, options.skipBrokenBitmaps) : undefined;
  const content = {
    ...{ size: disk.size, sectorSize, compress: options.compress, base: record },
    identity: only && !options.newUuid ? restoredIdentity(session, only, path, settings.format) : undefined,
    geometry: await geometryFor(session, settings.format, disk, only ? chainOf(only) : [], options.geometry),
    caseData: caseDataFor(sources[0]!.layer),
  };
  let checked: CheckedCopy;
  const files = await makeImage(session, path, settings, content, async (writer, file) => {
    try {
      checked = await fillWriter(session, writer, { ...copy, base });
      await copyBitmaps?.(file);
    } catch (error) {
      throw explain(error, { image: printable(path) });
    }
  });
  return { ...checked!, files };
}

async function convertLayers(
  session: Session,
  layers: OpenLayer[],
  losses: Losses,
  path: string,
  settings: TargetSettings,
  options: ConvertOptions,
): Promise<Omit<Conversion, keyof Provenance>> {
  const { roundUp = 1, sparseSize, progress, digest: digests } = options;
  const sources = await sourcesOf(session, layers, options);
  const joined = sources.length === 1 ? sources[0]!.disk : concat(sources.map(({ disk }) => disk));
  const { size, sectorSize } = await fitSectors(
    layers[0],
    alignUp(joined.size, roundUp),
    settings,
    options.anySectorSize,
  );
  if (settings.format === 'ewf' && size > alignUp(joined.size, roundUp))
    session.log.warn(
      {},
      `an E01 holds whole sectors, so ${size - joined.size} zero bytes are added, and hashed`,
    );
  const copy = { sources, disk: padded(joined, size), losses, sectorSize, digests, sparseSize, progress };

  async function write(): Promise<CheckedCopy & { files?: TargetFile[] }> {
    if (path === STANDARD_OUTPUT)
      return fillWriter(session, await standardOutputWriter(session, size, options.audit), copy);
    if (options.existing) return overwrite(session, copy, path, settings, options);
    return writeImage(session, copy, path, settings, options);
  }
  const { hashes, checksums, files = [] } = await write();
  return {
    sources: layers.map(({ label, format, disk }) => ({ image: label, format, size: disk.size })),
    target: { image: path, format: settings.format, size, files },
    hashes: Object.fromEntries(Object.entries(hashes).map(([name, computed]) => [name, { computed }])),
    checksums,
    ...(await losses.rangesIn(sources)),
    damage: [...losses.damage],
    incomplete: [...session.incomplete],
  };
}

export async function convert(
  names: string[],
  target: string,
  settings: TargetSettings,
  options: ConvertOptions = {},
): Promise<Conversion> {
  checkRequest(names, target, settings, options);
  const path = target === STANDARD_OUTPUT ? target : targetPath(target);
  const [started, losses] = [new Date(), new Losses()];
  return audited({ command: 'convert', image: names[0]!, target: path }, options, (trail) =>
    withSession({ ...options, log: losses.tap(trail.tap(options.log ?? silentLog)) }, async (session) => {
      trail.watch(session);
      const layers: OpenLayer[] = [];
      for (const [index, name] of names.entries()) {
        const restores = names.length === 1 && settings.format === 'qcow2';
        const own = index === 0 ? { ...options, restores } : { ...options, ...NOT_OF_FIRST };
        layers.push(await openInput(session, name, own, { command: 'convert', targets: [path] }));
      }
      // The trail must be none of the base's files either, and a key may be the base's.
      if ((options.audit || options.keyFile) && settings.backing)
        await openBacking(session, path, settings.backing);
      // A target that exists may need a key too.
      if (!options.existing) await requireKeysUsed(session);
      trail.begin();
      const result = await convertLayers(session, layers, losses, path, settings, options);
      return { ...provenanceOf(session, layers, started), ...result };
    }),
  );
}
