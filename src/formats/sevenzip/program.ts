// Methods that no common library decodes, such as Deflate64, PPMd and BCJ2, go through 7-Zip. It reads only from a file
// that it can seek in, and ours may be on a server or inside another. So it gets a temporary archive of the one folder.
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { crc32 } from 'node:zlib';
import { invalidData, type Chunks } from '../../disk/compression/method.js';
import type { Unpacking } from '../../disk/compression/unpacking.js';
import type { WritableDisk } from '../../disk/disk.js';
import { damaged, explain, hasCode, unsupported, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { CODER, ID, START } from './layout.js';
import { MAGIC } from './probe.js';
import type { Folder } from './streams.js';

/** The names that distributions give it. */
const PROGRAMS = ['7zz', '7z', '7za'];
const ARGUMENTS = ['x', '-so', '-t7z', '-bd', '/proc/self/fd/3'];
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

async function start(args: string[], descriptor: number | 'ignore', what: string): Promise<ChildProcess> {
  for (const program of PROGRAMS) {
    const child = spawn(program, args, {
      stdio: ['ignore', 'pipe', 'pipe', descriptor],
      env: { PATH: process.env.PATH },
      // Ctrl-C is for us. It would report one as damage.
      detached: true,
    });
    try {
      await once(child, 'spawn');
      return child;
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw explain(error, { image: program });
    }
  }
  throw unsupported(`${what} needs 7-Zip, and there is no program 7zz or 7z: install the package 7zip`);
}

function failure(complaint: string, status: number | null, what: string): Error {
  if (status === null) return unsupported(`${what} needs 7-Zip, which was killed`);
  if (/Unsupported Method/i.test(complaint))
    return unsupported(`${what} is unknown to the 7-Zip that is installed`);
  if (/Data Error|Unexpected end/i.test(complaint)) return invalidData();
  return damaged(`7-Zip says: ${printable(complaint.trim().split('\n').at(-1)!)}`);
}

async function* outputOf(child: ChildProcess, what: string): AsyncIterable<Buffer> {
  const [closed, complaint] = [once(child, 'close'), text(child.stderr!).catch(() => '')];
  try {
    yield* child.stdout!;
    const [status] = (await closed) as [number | null];
    if (status !== 0) throw failure(await complaint, status, what);
  } finally {
    child.kill('SIGKILL');
  }
}

/** `what` names the method in a sentence. */
export function throughProgram(
  unpacking: Unpacking,
  coders: Coders,
  what = 'its compression method',
): Decode {
  return async function* (stored) {
    // Before gigabytes are copied for it.
    (await start(['i'], 'ignore', what)).kill('SIGKILL');
    const scratch = await unpacking.scratch();
    if (!scratch)
      throw unsupported(`${what} needs a temporary file, which cannot be made; TMPDIR names another folder`);
    try {
      await writeArchive(scratch.file, coders, stored);
      yield* outputOf(await start(ARGUMENTS, scratch.descriptor, what), what);
    } finally {
      await scratch.file.close();
    }
  };
}

/** For zip archives, where Windows uses it for large files. */
export function deflate64(unpacking: Unpacking, storedSize: number, size: number): Decode {
  const id = Buffer.from(CODER.deflate64, 'hex');
  const record = Buffer.of(1, id.length, ...id);
  return throughProgram(unpacking, { record, packedSizes: [storedSize], unpackSizes: [size] }, 'Deflate64');
}
