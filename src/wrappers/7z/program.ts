// Methods that no common library decodes, such as Deflate64, PPMd and BCJ2, go through 7-Zip. It reads only from a file
// that it can seek in, and ours may be on a server or inside another. So it gets a temporary archive of the one folder.
import { crc32 } from 'node:zlib';
import type { Chunks } from '../../codecs/stream/method.js';
import type { Unpacking } from '../../codecs/stream/unpacking.js';
import type { WritableDisk } from '../../disk/disk.js';
import { explain, unsupported, VdmountError } from '../../base/error.js';
import { extract, installedPrograms } from './command.js';
import { CODER, CODER_FLAG, ID, START } from './layout.js';
import { MAGIC } from './probe.js';
import type { Folder } from './streams.js';

const MINOR_VERSION = 4;

type Coders = Pick<Folder, 'record' | 'packedSizes' | 'unpackSizes'>;
type Decode = (stored: Chunks) => AsyncIterable<Buffer>;

/** In the longest form that a 7z number has. */
function number(value: number): Buffer {
  const bytes = Buffer.alloc(9, 0xff);
  bytes.writeBigUInt64LE(BigInt(value), 1);
  return bytes;
}

/** The header of an archive of one folder that is one nameless file. */
function headerOf({ record, packedSizes, unpackSizes }: Coders): Buffer {
  return Buffer.concat([
    Buffer.of(ID.header, ID.mainStreams, ID.packInfo, 0, packedSizes.length, ID.size),
    ...packedSizes.map(number),
    Buffer.of(ID.end, ID.unpackInfo, ID.folder, 1, 0),
    record,
    Buffer.of(ID.unpackSize),
    ...unpackSizes.map(number),
    Buffer.of(ID.end, ID.substreams, ID.end, ID.end, ID.files, 1, ID.end, ID.end),
  ]);
}

async function writeArchive(file: WritableDisk, coders: Coders, stored: Chunks): Promise<void> {
  const write = (bytes: Buffer, offset: number): Promise<void> =>
    file.write(bytes, offset).catch((error: unknown) => {
      const { code, reason } = explain(error);
      throw new VdmountError(code, `cannot copy its data for 7-Zip: ${reason}; TMPDIR names another folder`);
    });
  let headerAt = 0;
  for await (const chunk of stored) {
    await write(chunk, START.size + headerAt);
    headerAt += chunk.length;
  }
  const header = headerOf(coders);
  await write(header, START.size + headerAt);
  const start = START.write(Buffer.alloc(START.size), {
    ...{ magic: Buffer.from(MAGIC, 'latin1'), minorVersion: MINOR_VERSION },
    ...{ headerAt, headerSize: header.length, headerCrc: crc32(header) },
  });
  await write(START.write(start, { crc: crc32(start.subarray(START.offsetOf('headerAt'))) }), 0);
}

/** `what` names the method in a sentence. */
export function throughProgram(
  unpacking: Unpacking,
  coders: Coders,
  what = 'its compression method',
): Decode {
  return async function* (stored) {
    const [program] = await installedPrograms();
    if (!program)
      throw unsupported(`${what} needs 7-Zip, and there is no program 7zz or 7z: install the package 7zip`);
    const scratch = await unpacking.scratch();
    if (!scratch)
      throw unsupported(`${what} needs a temporary file, which cannot be made; TMPDIR names another folder`);
    try {
      await writeArchive(scratch.file, coders, stored);
      yield* extract(program, '7z', scratch.descriptor, what);
    } finally {
      await scratch.file.close();
    }
  };
}

/** An entry of a zip archive, as a folder of one coder. Windows uses Deflate64 for large files. */
export function zipMethod(
  unpacking: Unpacking,
  method: 'Deflate64' | 'LZMA',
  { storedSize, size, properties }: { storedSize: number; size: number; properties?: Buffer },
): Decode {
  const id = Buffer.from(method === 'LZMA' ? CODER.lzma : CODER.deflate64, 'hex');
  const record = properties
    ? Buffer.of(1, id.length | CODER_FLAG.hasProperties, ...id, properties.length, ...properties)
    : Buffer.of(1, id.length, ...id);
  return throughProgram(unpacking, { record, packedSizes: [storedSize], unpackSizes: [size] }, method);
}
