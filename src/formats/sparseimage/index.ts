import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { firstWhere } from '../../base/search.js';
import { SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { ENTRY_SIZE, HEADER, MAGIC, MAX_BANDS, MAX_NODES, NODE, NODE_SIZE, VERSION } from './layout.js';

/** Places are numbered through all nodes, with room for this many in each. */
const PLACES_PER_NODE = NODE_SIZE / ENTRY_SIZE;
const PLACES = MAX_NODES * PLACES_PER_NODE;

interface Index {
  /** For each stored band, its number from 0 times PLACES, plus its place. Sorted. */
  bands: Float64Array;
  /** Where the bands of each node start. */
  starts: number[];
}

async function readIndex(file: Disk, first: Buffer, bandCount: number): Promise<Index> {
  const nodes = [{ at: 0, entries: first.subarray(HEADER.size) }];
  for (let at = HEADER.read(first).nextNode; at !== 0;) {
    if (nodes.length === MAX_NODES) throw unsupported(`it has more than ${MAX_NODES} index nodes`);
    if (nodes.some((node) => node.at === at)) throw damaged('its index nodes form a loop');
    const bytes = await readBytes(file, at, NODE_SIZE, 'an index node');
    if (!hasMagic(bytes, MAGIC)) throw damaged('an index node lacks its signature', { offset: at });
    nodes.push({ at, entries: bytes.subarray(NODE.size) });
    at = NODE.read(bytes).nextNode;
  }
  const bands = new Float64Array(nodes.length * PLACES_PER_NODE);
  let count = 0;
  for (const [index, { entries }] of nodes.entries()) {
    for (let place = 0; place * ENTRY_SIZE < entries.length; place++) {
      const number = entries.readUInt32BE(place * ENTRY_SIZE);
      if (number > bandCount) throw damaged('its index lists a band past the end of the disk');
      if (number > 0) bands[count++] = (number - 1) * PLACES + index * PLACES_PER_NODE + place;
    }
  }
  const sorted = bands.subarray(0, count).sort();
  if (sorted.some((entry, index) => index > 0 && bandOf(entry) === bandOf(sorted[index - 1]!)))
    throw damaged('its index lists a band twice');
  return { bands: sorted, starts: nodes.map(({ at }) => at + NODE_SIZE) };
}

function bandOf(entry: number): number {
  return Math.floor(entry / PLACES);
}

export async function open(opener: Opener): Promise<Image> {
  const { file, label } = opener;
  const first = await readBytes(file, 0, NODE_SIZE, 'the header');
  if (!hasMagic(first, MAGIC)) throw damaged('this is not an Apple sparse image');
  const { version, bandSectors, sectors, lowSectors } = HEADER.read(first);
  if (version !== VERSION) throw unsupported(`sparse images of version ${version} are not supported`);
  const [size, bandSize] = [(sectors || lowSectors) * SECTOR, bandSectors * SECTOR];
  if (bandSize === 0 || !Number.isSafeInteger(size))
    throw damaged('the size of the disk or of a band is not valid');
  const bandCount = Math.ceil(size / bandSize);
  if (bandCount > MAX_BANDS) throw unsupported(`it has more than ${MAX_BANDS} bands`);
  const { bands, starts } = await readIndex(file, first, bandCount);

  function locate(offset: number): Run {
    const [band, skip] = [Math.floor(offset / bandSize), offset % bandSize];
    const entry = bands[firstWhere(bands.length, (index) => bandOf(bands[index]!) >= band)];
    const next = entry === undefined ? bandCount : bandOf(entry);
    if (next > band) return { kind: 'parent', length: (next - band) * bandSize - skip };
    const place = entry! % PLACES;
    const at = starts[Math.floor(place / PLACES_PER_NODE)]! + (place % PLACES_PER_NODE) * bandSize + skip;
    return { kind: 'stored', length: bandSize - skip, file, at };
  }

  return { disk: new MappedDisk({ label, size, salvage: salvageFor(opener), locate }), blockSize: bandSize };
}
