// Writes an overlay's changes into its base. Only what the overlay hides is written there, so the
// overlay reads the same throughout, and is emptied only once the base is durable.
import { zeros } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import { VdmountError } from '../disk/error.js';
import { printable } from '../disk/text.js';
import { alignUp, SECTOR } from '../disk/units.js';
import { fitTables } from '../formats/qcow2/edit/changes.js';
import { withState } from '../formats/qcow2/metadata/state.js';
import { openFile } from '../sources/file/file.js';
import { parseName } from '../sources/json-name.js';
import { spell } from '../sources/location.js';
import { chainOf, type OpenLayer } from '../stack/chain.js';
import { openLayer, namedTarget, type ChainOptions } from '../stack/open/layer.js';
import { withSession } from '../stack/session.js';
import { openWritable } from '../stack/open/writable.js';
import { recordBase, samePlace } from '../stack/overlay/base.js';
import { copyRanges, type Range } from './copy.js';
import type { JobOptions } from './job.js';
import { openLocalQcow2 } from './local-qcow2.js';
import { resize } from './resize.js';

export interface CommitOptions extends JobOptions {
  /** An image further down the chain to commit into. Implies `keep`. */
  base?: string;
  /** Leave the overlay as it is. */
  keep?: boolean;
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
  if (base.format === 'raw' && !child.backing?.format) {
    throw refuse('its overlay does not record that it is raw; say so first, with vdmount rebase -u -F raw');
  }
}

/** What the layers above `depth` hold, or hide. It can be walked more than once. */
function rangesAbove(disk: Disk, depth: number): AsyncIterable<Range> {
  return {
    async *[Symbol.asyncIterator]() {
      for await (const extent of disk.extents(0, disk.size)) {
        if (extent.depth < depth) yield [extent.offset, extent.offset + extent.length];
      }
    },
  };
}

export function commit(name: string, options: CommitOptions = {}): Promise<void> {
  // The chain is read without locks, which would bar our own writes. Each image gets its lock apart.
  return withSession({ ...options, forceShare: true }, async (session) => {
    const image = await openLocalQcow2(session, name, options);
    const chain = chainOf(await openLayer(session, image.target));
    const depth = await depthOf(chain, options.base);
    const base = chain[depth]!;
    checkWritable(base, chain[depth - 1]!);
    for (const { location } of chain.slice(1, depth)) {
      if (location.kind === 'file') session.own(await openFile(location.path, { devices: true }));
    }

    // What is copied is read through a chain that stops short of the base, whose tables are about to change.
    let opened = 0;
    const viaParent: ChainOptions['viaParent'] = async (open) =>
      ++opened === depth ? { ...base, parent: undefined, disk: zeros(base.disk.size) } : open();
    const top = await openLayer(session, { ...image.target, options: { ...options, viaParent } });

    const path = spell(base.location);
    const baseOptions = { ...options, format: base.format, parent: options.parent?.slice(depth) };
    const { size } = top.disk;
    if (base.disk.size < size)
      await resize(path, () => (base.format === 'raw' ? size : alignUp(size, SECTOR)), baseOptions);
    await withSession(baseOptions, async (writing) => {
      const { disk } = await openWritable(writing, path, { ...baseOptions, writeback: true });
      await copyRanges(top.disk, disk, rangesAbove(top.disk, depth), {
        signal: session.signal,
        progress: options.progress,
      });
    });

    const { backing, state } = top;
    if (depth === 1 && state?.base) {
      const record = await withSession(baseOptions, async (reading) =>
        recordBase(image.path, await openLayer(reading, namedTarget(reading, path, baseOptions)), {
          name: backing!.name,
        }),
      );
      await (await image.headers()).update((header) => withState(header, { base: record.state.base }));
    }
    if (options.keep || options.base !== undefined) return;
    // The second time, the new tables move into the space that the first has freed, and the file shrinks.
    for (let turn = 0; turn < 2; turn++) await image.edit((draft) => fitTables(draft, 0, draft.header.size));
  });
}
