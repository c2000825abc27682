// A new, empty image: the header, the L1 table, then the refcounts.
import type { ResizableDisk } from '../../../disk/disk.js';
import { misuse, VdmountError } from '../../../base/error.js';
import { alignUp, formatSize, KiB, SECTOR } from '../../../base/units.js';
import type { OverlayState } from '../../format.js';
import { HeaderFullError } from '../metadata/header-store.js';
import {
  encodeHeader,
  geometryOf,
  l1EntriesFor,
  V2_DEFAULTS,
  withBacking,
  withExtension,
  type Header,
} from '../metadata/header.js';
import {
  AUTOCLEAR,
  COMPATIBLE,
  COMPRESSION_FIELD_SIZE,
  COMPRESSIONS,
  EXTENSION,
  INCOMPATIBLE,
  LIMITS,
  MAGIC,
  POINTER_SIZE,
} from '../layout.js';
import { writeRefTable } from '../metadata/refcount-layout.js';
import { withState } from '../metadata/state.js';

export interface Qcow2Settings {
  /** Rounded up to whole sectors. */
  size: number;
  version?: 2 | 3;
  clusterSize?: number;
  refcountBits?: number;
  lazyRefcounts?: boolean;
  extendedL2?: boolean;
  compression?: (typeof COMPRESSIONS)[number];
  backing?: { name: string; format?: string };
  state?: OverlayState;
  /** The name to record for a file that holds the clusters. A `raw` one reads as the disk by itself. */
  dataFile?: { name: string; raw?: boolean };
}

function withDataFile(header: Header, { name, raw }: NonNullable<Qcow2Settings['dataFile']>): Header {
  if (header.version === 2) throw misuse('data_file needs compat=1.1');
  if (raw && header.backing.length > 0) throw misuse('an image with data_file_raw cannot have a base');
  return {
    ...withExtension(header, EXTENSION.dataFile, Buffer.from(name)),
    incompatible: header.incompatible | INCOMPATIBLE.dataFile,
    autoclear: raw ? AUTOCLEAR.rawDataFile : 0n,
  };
}

/** The header for the settings, with no tables placed yet. Throws if they are impossible. */
export function newHeader(settings: Qcow2Settings): Header {
  const { version = 3, clusterSize = 64 * KiB, refcountBits = 16, compression = 'zlib' } = settings;
  const { lazyRefcounts, extendedL2, state } = settings;
  const [clusterBits, refcountOrder] = [Math.log2(clusterSize), Math.log2(refcountBits)];
  const within = (value: number, least: number, most: number): boolean =>
    Number.isInteger(value) && value >= least && value <= most;
  if (!within(clusterBits, LIMITS.minClusterBits, LIMITS.maxClusterBits)) {
    throw misuse('cluster_size must be a power of two from 512 to 2M');
  }
  if (!within(refcountOrder, 0, LIMITS.refcountOrder))
    throw misuse('refcount_bits must be a power of two up to 64');
  if (extendedL2 && clusterBits < LIMITS.minExtendedL2ClusterBits)
    throw misuse('extended_l2 needs clusters of 16k or more');
  if (version === 2 && (lazyRefcounts || extendedL2 || refcountBits !== 16 || compression !== 'zlib')) {
    throw misuse('lazy_refcounts, extended_l2, refcount_bits and compression_type need compat=1.1');
  }
  const optional = Buffer.alloc(version === 2 ? 0 : COMPRESSION_FIELD_SIZE);
  optional[0] = COMPRESSIONS.indexOf(compression);
  let header: Header = {
    ...{ ...V2_DEFAULTS, magic: MAGIC, version, clusterBits, refcountOrder, cryptMethod: 0 },
    ...{
      l1Offset: 0,
      l1Entries: 0,
      refTableOffset: 0,
      refTableClusters: 0,
      snapshotCount: 0,
      snapshotsOffset: 0,
    },
    ...{ backingOffset: 0, backingLength: 0, backing: Buffer.alloc(0), optional, extensions: [] },
    size: alignUp(settings.size, SECTOR),
    incompatible:
      (extendedL2 ? INCOMPATIBLE.extendedL2 : 0n) | (compression === 'zlib' ? 0n : INCOMPATIBLE.compression),
    compatible: lazyRefcounts ? COMPATIBLE.lazyRefcounts : 0n,
  };
  header.l1Entries = l1EntriesFor(header.size, geometryOf(header));
  if (header.l1Entries * POINTER_SIZE > LIMITS.l1Bytes) {
    throw new VdmountError(
      'EFBIG',
      `${formatSize(header.size)} is too large for clusters of ${formatSize(clusterSize)}`,
    );
  }
  header = withBacking(header, settings.backing);
  if (settings.dataFile) header = withDataFile(header, settings.dataFile);
  if (state) header = withState(header, state);
  if (encodeHeader(header).length > clusterSize) throw new HeaderFullError();
  return header;
}

/** Writes an empty image into the empty `file`. The caller syncs it. */
export async function createQcow2(file: ResizableDisk, settings: Qcow2Settings): Promise<void> {
  const header = newHeader(settings);
  const geometry = geometryOf(header);
  const { clusterSize } = geometry;
  const end = 1 + Math.ceil((header.l1Entries * POINTER_SIZE) / clusterSize);
  const { refTableOffset, refTableClusters } = await writeRefTable(file, geometry, {
    kept: [],
    start: end,
    end,
    counts: new Uint32Array(end).fill(1),
  });
  const l1Offset = header.l1Entries > 0 ? clusterSize : 0;
  await file.write(encodeHeader({ ...header, l1Offset, refTableOffset, refTableClusters }), 0);
}
