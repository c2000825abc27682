// AFF4 disk images, by version 1.0 of the standard: one volume, or a striped set of them.
import { damaged } from '../../base/error.js';
import { crcInHex } from '../../disk/checksums.js';
import { slice } from '../../disk/compose.js';
import { salvageFor } from '../../disk/salvage.js';
import { isPowerOfTwo, SECTOR } from '../../base/units.js';
import { chooseDisk } from '../choose-disk.js';
import { DIGEST_SIZES, type Evidence, type Image, type Opener } from '../format.js';
import { disksIn, streamOfImage } from './disks.js';
import { caseFacts } from './facts.js';
import type { Graph, StoredHash } from './graph.js';
import { MapStream } from './map.js';
import { VolumeSet } from './set.js';
import { StreamDisk } from './stream.js';
import { Streams } from './streams.js';

/** A disk's stored hashes of all its bytes: those that `Evidence` has a place for, and the others. */
function linearHashes(
  graph: Graph,
  subjects: string[],
): { hashes: Evidence['hashes']; others: StoredHash[] } {
  const hashes: Record<string, string> = {};
  const others: StoredHash[] = [];
  for (const hash of [...new Set(subjects)].flatMap((subject) => graph.hashes(subject))) {
    const { algorithm, stored, ofBlockMap } = hash;
    if (ofBlockMap || (algorithm in DIGEST_SIZES && (hashes[algorithm] ??= stored) === stored)) continue;
    others.push(hash);
  }
  return { hashes, others };
}

export async function open(opener: Opener): Promise<Image> {
  const set = await VolumeSet.open(opener);
  const { graph, volumes, version } = set;
  const disks = await disksIn(opener, set);
  const {
    index,
    facts: listed,
    unchosen,
  } = chooseDisk(
    opener,
    disks.map((name) => ({ name })),
  );
  const image = disks[index]!;
  const urn = streamOfImage(set, image);

  const streams = new Streams(opener, set);
  const top = await streams.open(urn);
  const size =
    graph.count(image, 'size') ??
    graph.count(urn, 'size') ??
    (top instanceof MapStream || streams.segments.has(urn) ? top.size : undefined);
  if (size === undefined) throw damaged('it does not record the size of its disk');
  if (size > top.size) throw damaged(`it records a disk of ${size} bytes, but its stream holds ${top.size}`);

  const map = top instanceof MapStream ? top : undefined;
  const { hashes, others } = linearHashes(graph, [image, urn]);
  const sectorSize = graph.count(image, 'blockSize') ?? 0;
  const facts: [string, string | false | undefined][] = [
    ...listed,
    ...caseFacts(graph, image),
    ['Tool', version.get('tool')],
    ['Image ID', image],
    ['Compression', [...new Set(streams.imageStreams.map(({ compression }) => compression.name))].join(', ')],
    ['Volumes', volumes.length > 1 && volumes.map(({ name }) => name).join(', ')],
    [
      'Not acquired',
      Boolean(map?.unknownBytes) && `${map!.unknownBytes} bytes, which read as the word UNKNOWN`,
    ],
    ['Block map hash', graph.hashes(image).find(({ ofBlockMap }) => ofBlockMap)?.stored],
    ['Damage', streams.faults.join('; ')],
  ];
  return {
    disk: new StreamDisk(top, opener.label, size, salvageFor(opener), () => streams.close()),
    variant: set.isSplit ? 'split' : volumes.length > 1 ? 'striped' : undefined,
    sectorSize: isPowerOfTwo(sectorSize, SECTOR) ? sectorSize : undefined,
    blockSize: streams.imageStreams[0]?.shape.chunkSize,
    facts: facts.filter((fact): fact is [string, string] => Boolean(fact[1])),
    ids: { image },
    severalDisks: disks.length > 1,
    unchosen,
    evidence: { hashes, acquisitionErrors: map?.unreadable ?? [] },
    qemuIncompatible: true,
    async checksums() {
      const { Checksums } = await import('./checksums.js');
      const linear = others.map(({ algorithm, stored }) => ({ name: 'disk', algorithm, stored }));
      const members = [...streams.segments].map(([name, { file, at, size: length, crc32 }]) => ({
        ...{ name: `zip member ${name}`, algorithm: 'crc32', stored: crcInHex(crc32) },
        source: name === urn && length === size ? undefined : slice(file, at, length),
      }));
      return [...linear, ...members, ...(await new Checksums(opener, set, streams, image, top).list())];
    },
  };
}
