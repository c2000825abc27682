// The cached blocks of one version of one object. Trouble here is a miss, never an error.
import { constants } from 'node:fs';
import { mkdir, open, readdir, type FileHandle } from 'node:fs/promises';
import { basename, extname, join } from 'node:path';
import { crc32 } from '../../../codecs/crc32.js';
import { isZero } from '../../../disk/buffers.js';
import { writeSparse } from '../../../disk/sparse.js';
import { hasCode, VdmountError } from '../../../base/error.js';
import { joinAll } from '../../../disk/io.js';
import { PRIVATE_FILE, PRIVATE_FOLDER } from '../../file/cache-folder.js';
import {
  BLOCK,
  CHUNK,
  CHUNK_NAME,
  DATA_OFFSET,
  LATEST,
  MAX_VALIDATOR,
  SEAL,
  VALIDATOR_HEAD,
  VERSION_RECORD,
} from './layout.js';

const READ = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
const WRITE = READ | constants.O_WRONLY | constants.O_CREAT;
const VALIDATOR_OFFSET = VERSION_RECORD.size + VALIDATOR_HEAD.size;
/** Room for an offset in decimal. */
const DIGITS = Buffer.alloc(16);

export interface Version {
  /** 16 bytes. */
  version: Buffer;
  size: number;
  /** The server's, which overlays compare even with --offline. */
  validator?: string;
}

async function withFile<T>(path: string, flags: number, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path, flags, PRIVATE_FILE);
  return use(file).finally(() => file.close());
}

async function writeAll(file: FileHandle, bytes: Buffer, at: number): Promise<void> {
  const { bytesWritten } = await file.write(bytes, 0, bytes.length, at);
  if (bytesWritten < bytes.length) throw new VdmountError('ENOSPC', 'no space left on device');
}

/** Blocks of zeros that lie past the file's end take no room. */
async function writeBlocks(file: FileHandle, data: Buffer, at: number): Promise<void> {
  const write = (bytes: Buffer, offset: number): Promise<void> => writeAll(file, bytes, at + offset);
  async function zero(offset: number, length: number): Promise<void> {
    const end = offset + length;
    const stored = Math.min(end, (await file.stat()).size - at);
    if (stored > offset) await write(data.subarray(offset, stored), offset);
    // The last byte gives the file its length.
    if (end === data.length && stored < end) await write(data.subarray(end - 1), end - 1);
  }
  await writeSparse({ write, zero }, data, 0, BLOCK);
}

function recordChecksum(folder: string, record: Buffer): number {
  return crc32(record.subarray(0, VERSION_RECORD.offsetOf('checksum')), crc32(Buffer.from(basename(folder))));
}

/** The version that the file `name` points to, if it is there and sound. */
export function readRecord(folder: string, name: string): Promise<Version | undefined> {
  return withFile(join(folder, name), READ, async (file) => {
    const { buffer } = await file.read(Buffer.alloc(VALIDATOR_OFFSET + MAX_VALIDATOR));
    const { version, size, checksum } = VERSION_RECORD.read(buffer);
    if (checksum !== recordChecksum(folder, buffer)) return undefined;
    const head = VALIDATOR_HEAD.read(buffer, VERSION_RECORD.size);
    const text = buffer.subarray(VALIDATOR_OFFSET, VALIDATOR_OFFSET + head.length);
    const sound = head.length > 0 && head.checksum === crc32(text, checksum);
    return { version, size, validator: sound ? text.toString('latin1') : undefined };
  }).catch(() => undefined);
}

/** Ranges start at a block, end at one or at the object's end, and lie within one chunk. */
export class CacheEntry {
  readonly #name: string;
  /** The part of a seal's `place` that all blocks share. */
  readonly #crcOfNames: number;
  /** The chunks that were whole at the last count. */
  #whole = new Set<string>();

  constructor(
    private readonly folder: string,
    private readonly version: Version,
  ) {
    this.#name = version.version.toString('hex');
    this.#crcOfNames = crc32(Buffer.from(`${basename(folder)} ${this.#name} `));
  }

  /** Points the file `name` to this version. */
  async record(name: string): Promise<void> {
    await mkdir(this.folder, { recursive: true, mode: PRIVATE_FOLDER });
    const { version, size, validator = '' } = this.version;
    const text = Buffer.from(validator, 'latin1');
    const record = VERSION_RECORD.write(Buffer.concat([Buffer.alloc(VALIDATOR_OFFSET), text]), {
      version,
      size,
    });
    const checksum = recordChecksum(this.folder, record);
    VERSION_RECORD.write(record, { checksum });
    VALIDATOR_HEAD.write(
      record,
      { length: text.length, checksum: crc32(text, checksum) },
      VERSION_RECORD.size,
    );
    await withFile(join(this.folder, name), WRITE, (file) => writeAll(file, record, 0));
  }

  /** Fills what it can, and tells for each block whether it did. */
  async read(into: Buffer, offset: number): Promise<boolean[]> {
    const found = Array<boolean>(Math.ceil(into.length / BLOCK)).fill(false);
    const { path, sealsAt, dataAt } = this.#placeOf(offset);
    await withFile(path, READ, async (file) => {
      const seals = Buffer.alloc(found.length * SEAL.size);
      await file.read(seals, 0, seals.length, sealsAt);
      if (!seals.some(Boolean)) return;
      const now = new Date();
      await joinAll([file.read(into, 0, into.length, dataAt), file.utimes(now, now).catch(() => {})]);
      for (const index of found.keys()) {
        const stored = SEAL.read(seals, index * SEAL.size);
        const { place, content } = this.#seal(into, offset, index);
        found[index] = stored.place === place && stored.content === content;
      }
    }).catch(() => {});
    return found;
  }

  /** Tells for each block whether it has been stored, without reading it to see that it is still sound. */
  async holds(offset: number, length: number, { asUse = true } = {}): Promise<boolean[]> {
    const seals = Buffer.alloc(Math.ceil(length / BLOCK) * SEAL.size);
    const { path, sealsAt } = this.#placeOf(offset);
    await withFile(path, READ, async (file) => {
      await file.read(seals, 0, seals.length, sealsAt);
      if (asUse) await file.utimes(new Date(), new Date());
    }).catch(() => {});
    return Array.from(
      { length: seals.length / SEAL.size },
      (_, index) => !isZero(seals, index * SEAL.size, (index + 1) * SEAL.size),
    );
  }

  async bytesHeld(): Promise<number> {
    const names = (await readdir(this.folder).catch(() => [])).filter((name) => name.startsWith(this.#name));
    const whole = new Set<string>();
    let sum = 0;
    for (const name of names.filter((name) => CHUNK_NAME.test(name))) {
      const offset = Number(extname(name).slice(1)) * CHUNK;
      const length = Math.max(0, Math.min(CHUNK, this.version.size - offset));
      const blocks = this.#whole.has(name) ? [] : await this.holds(offset, length, { asUse: false });
      if (!blocks.includes(false)) whole.add(name);
      sum += whole.has(name) ? length : blocks.filter(Boolean).length * BLOCK;
    }
    this.#whole = whole;
    return sum;
  }

  async write(data: Buffer, offset: number): Promise<void> {
    const { path, sealsAt, dataAt } = this.#placeOf(offset);
    const seals = Buffer.alloc(Math.ceil(data.length / BLOCK) * SEAL.size);
    for (let index = 0; index * BLOCK < data.length; index++) {
      SEAL.write(seals, this.#seal(data, offset, index), index * SEAL.size);
    }
    const store = (): Promise<void> =>
      withFile(path, WRITE, async (file) => {
        await writeBlocks(file, data, dataAt);
        await writeAll(file, seals, sealsAt);
      });
    await store().catch(async (error: unknown) => {
      // A sweep, or a person, took the folder away.
      if (!hasCode(error, 'ENOENT')) throw error;
      await this.record(LATEST);
      await store();
    });
  }

  #placeOf(offset: number): { path: string; sealsAt: number; dataAt: number } {
    const within = offset % CHUNK;
    return {
      path: join(this.folder, `${this.#name}.${Math.floor(offset / CHUNK)}`),
      sealsAt: (within / BLOCK) * SEAL.size,
      dataAt: DATA_OFFSET + within,
    };
  }

  #seal(data: Buffer, offset: number, index: number): { place: number; content: number } {
    const start = index * BLOCK;
    const place = crc32(DIGITS.subarray(0, DIGITS.write(String(offset + start), 'latin1')), this.#crcOfNames);
    return { place, content: crc32(data.subarray(start, start + BLOCK), place) };
  }
}
