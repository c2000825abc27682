// Classic snapshots. After its header, the store has a chunk of entries, then the chunks that they name, and so on.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { MiB, SECTOR } from '../../base/units.js';
import { isZero, withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { pause, readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { madeOf, type Part } from '../raid/part.js';
import { numberAt } from './btree.js';
import { withMovedChunks, type ListMoved } from './moved-chunks.js';
import { chunkOf, neededPart, type Scope } from './scope.js';
import type { Section } from './text.js';

const HEADER = struct('LE', { isValid: [4, 'u32'], version: [8, 'u32'], chunkSectors: [12, 'u32'] });
const ENTRY = 16;
const MAX_CHUNK = MiB;

const entriesOf =
  (store: Disk, chunk: number): ListMoved =>
  (add) =>
    withBuffer(chunk, async (table) => {
      for (let start = chunk; start + chunk <= store.size; start += (chunk / ENTRY + 1) * chunk) {
        await store.read(table, start);
        for (let at = 0; at < chunk; at += ENTRY) {
          const inStore = numberAt(table, at + 8);
          if (inStore === 0) return;
          add(numberAt(table, at), inStore);
        }
        await pause();
      }
    });

/** While a snapshot is being merged, this is also what its origin shows. */
export async function snapshotOf(segment: Section, scope: Scope): Promise<Part> {
  const origin = await scope.part(segment.text('origin'));
  const store = await neededPart(
    segment.text(segment.has('merging_store') ? 'merging_store' : 'cow_store'),
    scope,
  );
  const header = await readBytes(store.disk, 0, HEADER.size, "the snapshot's header");
  // The kernel writes the header when it first opens the snapshot.
  if (isZero(header)) return madeOf([origin, store], origin.disk);
  const { isValid, version, chunkSectors } = HEADER.read(header);
  const chunk = chunkOf(segment, 'chunk_size');
  if (!hasMagic(header, 'SnAp') || chunkSectors * SECTOR !== chunk || chunk > MAX_CHUNK) {
    throw damaged("the snapshot's header is damaged");
  }
  if (version !== 1) throw unsupported(`the snapshot has version ${version}`);
  if (!isValid)
    throw damaged('the kernel has marked the snapshot invalid, as it does when one runs out of room');
  const disk = withMovedChunks('a snapshot', origin.disk, store.disk, chunk, entriesOf(store.disk, chunk));
  return madeOf([origin, store], disk);
}
