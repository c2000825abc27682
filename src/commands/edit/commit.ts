// Writes an overlay's changes into its base. Only what the overlay hides is written there, so the
// overlay reads the same throughout, and is emptied only once the base is durable. Meanwhile its record
// says that a commit is under way, so that running it again does not take the base for a changed one.
import { zeros } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';
import { printable, pasteable } from '../../base/text.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { dropBefore, fitTables } from '../../formats/qcow2/edit/changes.js';
import { keepSnapshots } from '../../formats/qcow2/edit/keep-snapshots.js';
import { openFile } from '../../sources/file/file.js';
import { checkWriteBit } from '../../sources/file/write-bit.js';
import { parseName } from '../../sources/json-name.js';
import { spell } from '../../sources/location.js';
import { layoutIn, requireOneVolume } from '../../open/added-mbr.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { openDisks } from '../../exports/index.js';
import type { ChainOptions } from '../../open/target.js';
import { withSession } from '../../open/session.js';
import { isUnder, liesWith, realPlace } from '../../open/references/places.js';
import { openInPlace } from '../input.js';
import { samePlace } from '../../open/files/same-file.js';
import { checkChain } from '../../open/overlay/check-chain.js';
import { digestOfSamples } from '../../open/backing/fingerprint.js';
import { readRecord, refreshed } from '../../open/backing/record.js';
import { storeRecord } from '../../open/backing/store-record.js';
import { sourcesOf, whileChecking } from '../convert/source.js';
import { copyRanges, type Range } from '../copy.js';
import type { JobOptions } from '../job.js';
import { openLocalQcow2 } from './local-qcow2.js';
import { resize } from './resize.js';

export interface CommitOptions extends JobOptions {
  /** An image further down the chain to commit into. Implies `keep`. */
  base?: string;
  /** Leave the overlay as it is. */
  keep?: boolean;
  /** Copy from images between the two that are partial, or fail a stored checksum. */
  salvage?: boolean;
}

async function depthOf(chain: OpenLayer[], name: string | undefined): Promise<number> {
  const image = chain[0]!.label;
  if (chain.length === 1) throw new VdmountError('EINVAL', 'it has no base to commit into', { image });
  if (name === undefined) return 1;
  for (let depth = 1; depth < chain.length; depth++) {
    for (const from of [chain[depth - 1]!.location, undefined]) {
      if (await samePlace(parseName(name, from).location, chain[depth]!.location)) return depth;
    }
  }
  throw new VdmountError('EINVAL', `${printable(name)} is not in its chain`, { image });
}

function checkWritable(base: OpenLayer, child: OpenLayer): void {
  const refuse = (why: string): VdmountError => new VdmountError('EROFS', why, { image: base.label });
  const instead = 'use vdmount convert to make a new image with the changes';
  if (base.evidence) throw refuse(`evidence is never changed; ${instead}`);
  if (base.location.kind !== 'file') throw refuse(`a remote base cannot be written; ${instead}`);
  if (!['raw', 'qcow2'].includes(base.format))
    throw refuse(`vdmount commits into raw and qcow2, not ${base.format}; ${instead}`);
  checkWriteBit(base.location.path);
  if (base.format === 'raw' && !child.backing?.format) {
    const command = `vdmount rebase -u -F raw ${pasteable(child.label)}`;
    throw refuse(`its overlay does not record that it is raw; say so first, with ${command}`);
  }
}

/** Anybody can have the fingerprint of a stock file, so no proof or consent in the overlay is leave to write. */
async function checkNamed(
  { location: overlay, label }: OpenLayer,
  base: OpenLayer,
  options: CommitOptions,
): Promise<void> {
  const path = await realPlace(base.location);
  if (options.base !== undefined || options.parent?.length || (await liesWith(overlay, path))) return;
  if (await isUnder({ kind: 'file', path }, options.allowRef)) return;
  const command = ['vdmount', 'commit', ...(options.keep ? ['-d'] : []), '--parent', printable(path), label]
    .map(pasteable)
    .join(' ');
  const reason = `its base ${printable(path)} is outside its folder or hidden, and is written only if you name it: ${command}`;
  throw new VdmountError('EPERM', reason, { image: label });
}

/** The files that -b may mean. To name one is to allow it. */
function namedBase(overlay: string, { base }: CommitOptions): string[] {
  if (base === undefined) return [];
  const places = [parseName(base), parseName(base, parseName(overlay).location)].map(
    ({ location }) => location,
  );
  return places.filter(({ kind }) => kind === 'file').map(spell);
}

/** The size of the volume, if the overlay has the table of --add-mbr behind it and the base has none. */
async function volumeSizeIn(overlay: OpenLayer, base: OpenLayer): Promise<number | undefined> {
  const layout = base.disk.size < overlay.disk.size ? await layoutIn(overlay) : undefined;
  if (layout) await requireOneVolume(overlay, layout);
  return layout?.volumeSize;
}

/** What the layers above `depth` hold, or hide, up to `end`. It can be walked more than once. */
function rangesAbove(disk: Disk, depth: number, end: number, { holes = true } = {}): AsyncIterable<Range> {
  return {
    async *[Symbol.asyncIterator]() {
      for await (const extent of disk.extents(0, end)) {
        if (extent.depth < depth && (holes || extent.kind !== 'hole'))
          yield [extent.offset, extent.offset + extent.length];
      }
    },
  };
}

export function commit(name: string, options: CommitOptions = {}): Promise<void> {
  // The chain is read without locks, which would bar our own writes. Each image gets its lock apart.
  const allowRef = [...(options.allowRef ?? []), ...namedBase(name, options)];
  return withSession({ ...options, allowRef, forceShare: true }, async (session) => {
    let parents = options.parent;
    const image = await openLocalQcow2(session, name, options);
    const openTop = async (viaParent?: ChainOptions['viaParent']): Promise<OpenLayer> =>
      (
        await openDisks(session, {
          image: name,
          options: { ...options, format: 'qcow2', parent: parents, viaParent },
          unchecked: true,
        })
      ).top;
    const chain = chainOf(await openTop());
    const depth = await depthOf(chain, options.base);
    const base = chain[depth]!;
    checkWritable(base, chain[depth - 1]!);
    await checkNamed(chain[0]!, base, options);
    // Once the base is written, the overlay cannot prove that it knew it.
    if (depth === 1) parents = [spell(base.location), ...(options.parent?.slice(1) ?? [])];
    for (const { location } of chain.slice(1, depth)) {
      if (location.kind === 'file') session.own(await openFile(location.path, { devices: true }));
    }

    const [overlay, parent] = chain as [OpenLayer, OpenLayer];
    await checkChain(session, overlay);
    // What is copied from the images in between would pass for sound.
    if (depth > 1 && !options.salvage)
      await whileChecking(session, await sourcesOf(session, [overlay], {}), async () => {});

    const volumeSize = await volumeSizeIn(overlay, base);
    const size = volumeSize ?? overlay.disk.size;
    const committing = await digestOfSamples(overlay.disk);

    if ((await image.headers()).header.snapshotCount > 0) {
      const ranges = rangesAbove(overlay.disk, 1, size, { holes: false });
      const change = { label: image.label, before: parent.disk, after: overlay.disk, ranges };
      await image.edit((draft) => keepSnapshots(draft, change));
    }

    // What is copied is read through a chain that stops short of the base, whose tables are about to change.
    let opened = 0;
    const viaParent: ChainOptions['viaParent'] = async (open) =>
      ++opened === depth ? { ...base, parent: undefined, disk: zeros(base.disk.size) } : open();
    const top = await openTop(viaParent);

    // An overlay that another tool made gets a fingerprint only to answer for the outdated one of an image below it.
    const record =
      chain.slice(0, depth).some((layer) => readRecord(layer)?.fingerprint) && readRecord(overlay);
    if (record) await storeRecord(image.updateHeader, { ...record, committing });

    const path = spell(base.location);
    const baseOptions = {
      ...options,
      acceptBase: true,
      format: base.format,
      parent: options.parent?.slice(depth),
    };
    if (base.disk.size < size)
      await resize(path, () => (base.format === 'raw' ? size : alignUp(size, SECTOR)), baseOptions);
    await withSession(baseOptions, async (writing) => {
      const { disk, state, keepState } = await openInPlace(writing, path, baseOptions);
      await copyRanges(top.disk, disk, rangesAbove(top.disk, depth, size), {
        signal: session.signal,
        progress: options.progress,
      });
      // Merging a backup into an earlier one makes that the later backup.
      if (state?.backup) await keepState?.({ backup: overlay.state?.backup });
    });

    if (record) {
      const { parent: changed } = await openTop();
      await storeRecord(image.updateHeader, await refreshed(record, changed!));
    }
    if (options.keep || options.base !== undefined) return;
    // The second time, the new tables move into the space that the first has freed, and the file shrinks.
    for (let turn = 0; turn < 2; turn++)
      await image.edit((draft) =>
        volumeSize === undefined ? fitTables(draft, 0, draft.header.size) : dropBefore(draft, volumeSize),
      );
  });
}
