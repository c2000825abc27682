// AFF4 disk images, by version 1.0 of the standard: one volume, or a striped set of them.
import { damaged, unsupported } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import { SECTOR } from '../../base/units.js';
import { chooseDisk } from '../choose-disk.js';
import { DIGEST_SIZES, type Evidence, type Image, type Opener } from '../format.js';
import { caseFacts } from './facts.js';
import type { Graph, StoredHash } from './graph.js';
import { MapStream } from './map.js';
import { LOGICAL, VolumeSet } from './set.js';
import { StreamDisk } from './stream.js';
import { Streams } from './streams.js';

const NO_DISK = ['FileImage', 'FolderImage', 'Folder', 'MemoryImage'];

/** The images of disks. Some writers describe only the map or the stream. */
function disksIn(graph: Graph): string[] {
  if (graph.ofType('EncryptedStream', 'PasswordWrappedKeyBag', 'PublicKeyEncryptedKeyBag')[0])
    throw unsupported('this AFF4 volume is encrypted: decrypt it first, with pyaff4');
  const images = graph.ofType('DiskImage', 'VolumeImage', 'ContiguousImage', 'DiscontiguousImage', 'Image');
  const disks = images.filter((image) => !graph.is(image, ...NO_DISK));
  if (disks.length > 0) return disks;
  if (graph.ofType('MemoryImage')[0])
    throw unsupported('this AFF4 volume holds an image of memory, and no disk');
  if (graph.ofType(...NO_DISK)[0]) throw unsupported(LOGICAL);
  const streams = [graph.ofType('Map'), graph.ofType('ImageStream')].find((found) => found.length > 0);
  if (streams) return streams;
  if (graph.preStandard || graph.ofType('image', 'map')[0])
    throw unsupported(
      'this AFF4 volume is older than version 1.0 of the standard: export its disk first, with pyaff4',
    );
  throw unsupported('this AFF4 volume describes no disk; if it is one of a set, name the first');
}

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
  const disks = disksIn(graph);
  const { index, facts: listed, unchosen } = chooseDisk(opener, disks);
  const image = disks[index]!;
  const candidates = graph.values(image, 'dataStream');
  const urn = candidates.find((one) => set.volumeWith(`${one}/map`)) ?? candidates[0] ?? image;

  const streams = new Streams(opener, set);
  const top = await streams.open(urn);
  const size =
    graph.count(image, 'size') ??
    graph.count(urn, 'size') ??
    (top instanceof MapStream ? top.size : undefined);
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
    variant: volumes.length > 1 ? 'striped' : undefined,
    sectorSize: sectorSize >= SECTOR && Number.isInteger(Math.log2(sectorSize)) ? sectorSize : undefined,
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
      return [...linear, ...(await new Checksums(opener, set, streams, image, top).list())];
    },
  };
}
