// The Volume Shadow Copy Service keeps its records in chains of 16 KiB blocks. The catalog lists the copies.
import { damaged, unsupported } from '../../base/error.js';
import { guidBytes, guidText } from '../../base/guid.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { KiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { pause, readBytes } from '../../disk/io.js';

export const BLOCK = 16 * KiB;
export const CHAIN = { catalog: 2, descriptors: 3, header: 4, bitmap: 6 };

/** Windows' own limit. */
const MAX_COPIES = 512;
const MAX_CATALOG_BLOCKS = 1024;
const SIGNATURE = guidBytes('3808876b-c176-4e48-b7ae-04046e6cc752');
const VOLUME_HEADER_AT = 0x1e00;
const VOLUME_HEADER = struct('LE', { signature: [0, 16], catalogAt: [48, 'big'] });
const BLOCK_HEADER = struct('LE', {
  signature: [0, 16],
  type: [20, 'u32'],
  at: [32, 'big'],
  next: [40, 'big'],
});
const RECORD_SIZE = 128;

const RECORD = struct('LE', { type: [0, 'big'], id: [16, 16] });
const [COPY_RECORD, STORE_RECORD] = [2n, 3n];
const COPY = struct('LE', { size: [8, 'u64'], order: [32, 'big'], created: [48, 'big'] });
const STORE = struct('LE', {
  descriptorsAt: [8, 'u64'],
  headerAt: [32, 'u64'],
  bitmapAt: [48, 'u64'],
  previousBitmapAt: [72, 'u64'],
});
const STORE_HEADER = struct('LE', { copyId: [16, 16], setId: [32, 16], machineLength: [64, 'u16'] });

export type StorePlaces = RecordOf<typeof STORE>;

export interface ShadowCopy extends RecordOf<typeof COPY> {
  /** Nothing if another volume holds the store. */
  store?: StorePlaces;
}

export interface Chain {
  at: number;
  type: number;
  /** For errors. */
  what: string;
  maxBlocks: number;
}

/** What each block of a chain holds after its header. */
export async function* blocksOf(disk: Disk, chain: Chain, signal: AbortSignal): AsyncIterable<Buffer> {
  const { type, what, maxBlocks } = chain;
  const seen = new Set<number>();
  for (let { at } = chain; at !== 0;) {
    if (seen.has(at)) throw damaged(`${what} runs in a circle`);
    if (seen.add(at).size > maxBlocks) throw unsupported(`${what} is too long`);
    const block = await readBytes(disk, at, BLOCK, what);
    const header = BLOCK_HEADER.read(block);
    if (!header.signature.equals(SIGNATURE) || header.type !== type || Number(header.at) !== at)
      throw damaged(`${what} has been overwritten at byte ${at}`);
    yield block.subarray(RECORD_SIZE);
    at = Number(header.next);
    await pause(signal);
  }
}

/** Oldest first. The clock may have been set back between two copies, so their own numbers decide. */
export async function readCatalog(disk: Disk, signal: AbortSignal): Promise<ShadowCopy[]> {
  if (disk.size < BLOCK) return [];
  const { signature, catalogAt } = VOLUME_HEADER.read(
    await readBytes(disk, VOLUME_HEADER_AT, VOLUME_HEADER.size, 'the header of the shadow copies'),
  );
  if (!signature.equals(SIGNATURE)) return [];
  const [copies, stores] = [new Map<string, ShadowCopy>(), new Map<string, StorePlaces>()];
  const what = 'the catalog of shadow copies';
  const chain = { at: Number(catalogAt), type: CHAIN.catalog, what, maxBlocks: MAX_CATALOG_BLOCKS };
  for await (const block of blocksOf(disk, chain, signal)) {
    for (let at = 0; at < block.length; at += RECORD_SIZE) {
      const { type, id } = RECORD.read(block, at);
      if (type === COPY_RECORD) copies.set(guidText(id), COPY.read(block, at));
      if (type === STORE_RECORD) stores.set(guidText(id), STORE.read(block, at));
    }
    if (copies.size > MAX_COPIES) throw unsupported(`it has more than ${MAX_COPIES} shadow copies`);
  }
  return [...copies]
    .map(([id, copy]) => ({ ...copy, store: stores.get(id) }))
    .sort((one, other) => Number(one.order - other.order || one.created - other.created));
}

/** What `vssadmin list shadows` knows a copy by. */
export async function readIdentity(
  disk: Disk,
  { headerAt }: StorePlaces,
  signal: AbortSignal,
): Promise<{ id: string; setId: string; machine: string }> {
  const chain = { at: headerAt, type: CHAIN.header, what: "its store's header", maxBlocks: 1 };
  for await (const block of blocksOf(disk, chain, signal)) {
    const { copyId, setId, machineLength } = STORE_HEADER.read(block);
    const machine = block.toString('utf16le', STORE_HEADER.size, STORE_HEADER.size + machineLength);
    return { id: guidText(copyId), setId: guidText(setId), machine };
  }
  throw damaged('its store has no header');
}
