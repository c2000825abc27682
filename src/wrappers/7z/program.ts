// Methods that no common library decodes, such as Deflate64, PPMd and BCJ2, go through 7-Zip. It reads only from a file
// that it can seek in, and ours may be on a server or inside another. So it gets a temporary archive of the one folder,
// encrypted in 7z's own way with a password that only the two processes have.
import { createCipheriv, createHash, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { Input } from '../../codecs/stream/input.js';
import { cutShort, type Chunks } from '../../codecs/stream/method.js';
import type { WritableDisk } from '../../disk/disk.js';
import { explain, unsupported, VdmountError } from '../../base/error.js';
import { alignUp } from '../../base/units.js';
import { BareFile } from '../../sources/file/nameless.js';
import { extract, installedPrograms } from './command.js';
import { CODER, CODER_FLAG, ID, START } from './layout.js';
import { MAGIC } from './probe.js';
import { graphOf, type Folder } from './streams.js';

const MINOR_VERSION = 4;
const AES_BLOCK = 16;
/** The start of an AES coder's properties: one round of the hash, no salt, and a whole IV, which follows. */
const AES_SETTINGS = [0x40, AES_BLOCK - 1];
const ROUND_COUNTER = Buffer.alloc(8);

type Coders = Pick<Folder, 'record' | 'packedSizes' | 'unpackSizes'>;
type Decode = (stored: Chunks) => AsyncIterable<Buffer>;

/** In the longest form that a 7z number has. */
function number(value: number): Buffer {
  const bytes = Buffer.alloc(9, 0xff);
  bytes.writeBigUInt64LE(BigInt(value), 1);
  return bytes;
}

function coderOf(hex: string, properties?: Buffer): Buffer {
  const id = Buffer.from(hex, 'hex');
  return properties
    ? Buffer.of(id.length | CODER_FLAG.hasProperties, ...id, properties.length, ...properties)
    : Buffer.of(id.length, ...id);
}

/**
 * The folder with an AES coder, which has one of `ivs`, before each of its packed streams. They are listed first, as
 * 7-Zip lists them: its search for one loses its way at a coder of several inputs.
 */
function behindAes({ record, packedSizes, unpackSizes }: Coders, ivs: Buffer[]): Coders {
  const { coders, spelled, feeders, packedInputs } = graphOf(record);
  const moved = (index: number): Buffer => number(ivs.length + index);
  return {
    record: Buffer.concat([
      number(ivs.length + coders),
      ...ivs.map((iv) => coderOf(CODER.aes, Buffer.of(...AES_SETTINGS, ...iv))),
      spelled,
      ...[...feeders].flat().map(moved),
      ...packedInputs.flatMap((input, index) => [moved(input), number(index)]),
      ...(ivs.length > 1 ? ivs.map((_, index) => number(index)) : []),
    ]),
    packedSizes: packedSizes.map((size) => alignUp(size, AES_BLOCK)),
    unpackSizes: [...packedSizes, ...unpackSizes],
  };
}

/** The packed streams, each filled up to whole blocks. */
async function* encrypted(
  stored: Chunks,
  sizes: number[],
  ivs: Buffer[],
  password: string,
): AsyncIterable<Buffer> {
  const key = createHash('sha256').update(password, 'utf16le').update(ROUND_COUNTER).digest();
  const input = new Input(stored);
  try {
    for (const [index, size] of sizes.entries()) {
      const cipher = createCipheriv('aes-256-cbc', key, ivs[index]!).setAutoPadding(false);
      for (const end = input.position + size; input.position < end;) {
        const bytes = (await input.peek()).subarray(0, end - input.position);
        if (bytes.length === 0) throw cutShort();
        yield cipher.update(bytes);
        input.skip(bytes.length);
      }
      yield cipher.update(Buffer.alloc(alignUp(size, AES_BLOCK) - size));
    }
  } finally {
    await input.close();
  }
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
export function throughProgram(coders: Coders, what = 'its compression method'): Decode {
  return async function* (stored) {
    const [program] = await installedPrograms();
    if (!program)
      throw unsupported(`${what} needs 7-Zip, and there is no program 7zz or 7z: install the package 7zip`);
    const file = await BareFile.create().catch(() => {
      throw unsupported(`${what} needs a temporary file, which cannot be made; TMPDIR names another folder`);
    });
    try {
      const [password, ivs] = [
        randomBytes(32).toString('hex'),
        coders.packedSizes.map(() => randomBytes(AES_BLOCK)),
      ];
      await writeArchive(file, behindAes(coders, ivs), encrypted(stored, coders.packedSizes, ivs, password));
      yield* extract(program, { type: '7z', descriptor: file.descriptor, password }, what);
    } finally {
      await file.close();
    }
  };
}

/** An entry of a zip archive, as a folder of one coder. Windows uses Deflate64 for large files. */
export function zipMethod(
  method: 'Deflate64' | 'LZMA',
  { storedSize, size, properties }: { storedSize: number; size: number; properties?: Buffer },
): Decode {
  const record = Buffer.of(1, ...coderOf(method === 'LZMA' ? CODER.lzma : CODER.deflate64, properties));
  return throughProgram({ record, packedSizes: [storedSize], unpackSizes: [size] }, method);
}
