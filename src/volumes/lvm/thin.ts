// Thin volumes and their snapshots. A pool's map has a tree for each, from its chunks to those of the pool.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import { madeOf, type Part } from '../raid/part.js';
import { numberAt, readBlock, Trees, type Lookup } from './btree.js';
import { chunkOf, neededPart, poolOf, sizeOf, type Scope } from './scope.js';
import type { Section } from './text.js';

const SUPERBLOCK_SALT = 160774;
const SUPERBLOCK = struct('LE', {
  version: [40, 'u32'],
  transaction: [48, 'u64'],
  root: [320, 'u64'],
  chunkSectors: [336, 'u32'],
});

export async function thinSegment(segment: Section, scope: Scope): Promise<Part> {
  const pool = poolOf(segment.text('thin_pool'), scope);
  const chunk = chunkOf(pool, 'chunk_size');
  const map = await neededPart(pool.text('metadata'), scope);
  const data = await neededPart(pool.text('pool'), scope);
  const origin = segment.has('external_origin') ? [await scope.part(segment.text('external_origin'))] : [];
  const { version, transaction, root, chunkSectors } = SUPERBLOCK.read(
    await readBlock(map.disk, 0, SUPERBLOCK_SALT),
  );
  if (version > 2) throw unsupported(`its thin pool has version ${version}`);
  // LVM records a change before the pool makes it. If they are further apart, a device's number may be another's.
  const lead = pool.number('transaction_id') - transaction;
  if (lead < 0 || lead > 1 || chunkSectors * SECTOR !== chunk) {
    throw damaged("its thin pool's map is not the one that LVM's metadata describes");
  }
  const trees = new Trees(map.disk);
  const device = await trees.find(root, segment.number('device_id'));
  if (!device.value) throw damaged('its thin pool has no map for it');
  const ownRoot = numberAt(device.value, 0);
  const size = sizeOf(segment, scope);

  function runAt(offset: number, { value, next }: Lookup): Run {
    if (!value) return { kind: 'parent', length: Math.min(size, next * chunk) - offset };
    const skip = offset % chunk;
    // The low three bytes are a time.
    return {
      kind: 'stored',
      file: data.disk,
      at: value.readUIntLE(3, 5) * chunk + skip,
      length: chunk - skip,
    };
  }

  const disk = new MappedDisk({
    label: 'a thin volume',
    size,
    parent: origin[0]?.disk,
    locate(offset) {
      const found = trees.find(ownRoot, Math.floor(offset / chunk));
      return found instanceof Promise ? found.then((lookup) => runAt(offset, lookup)) : runAt(offset, found);
    },
    close: () => trees.close(),
  });
  return madeOf([data, map, ...origin], disk);
}
