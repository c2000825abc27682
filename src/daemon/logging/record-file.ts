// A log or an audit trail: a file that lines are appended to. A slip of the hand must not make an input one.
//
// Which files a disk consists of is known only once it is open, and a part of it may look like text. So lines are
// held back until then, unless the file is empty or has our lines already.
import { closeSync, existsSync, fdatasyncSync, fstatSync, openSync, readSync } from 'node:fs';
import { realpathSync, rmSync, statSync, writeFileSync, type BigIntStats } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { explain, hasCode, misuse } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import { keyFilesOf } from '../../open/files/same-file.js';
import type { Session } from '../../open/session.js';
import { openForAppending } from '../../sources/file/sudo.js';
import { checkWriteBit } from '../../sources/file/write-bit.js';
import type { ServeRequest } from '../request/options.js';

const SNIFFED_BYTES = 64 * KiB;
/** The start of a line of a log, as text or as JSON, or of an audit trail. */
const OWN_LINE = /^(\d{4}-[\d-]+T[\d:.]+Z (debug|info|warn|error) |\{"level":"|\{"version":\d+,"time":")/m;

/** The name of an image need not be a path at all. */
const statOf = (name: string): BigIntStats | undefined => orElse(() => statSync(name, { bigint: true }));

function identityOf(name: string): string[] {
  const stats = statOf(name);
  return stats ? [`${stats.dev}:${stats.ino}`] : [];
}

/** Up to `length` bytes. There are none in a pipe, or in a log that is open to appending only. */
function textAt(path: string, side: 'start' | 'end', length: number): string {
  const stats = statOf(path);
  if (!stats?.isFile()) return '';
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    const bytes = Buffer.alloc(length);
    const offset = side === 'start' ? 0 : Math.max(0, Number(stats.size) - length);
    return bytes.toString('latin1', 0, readSync(fd, bytes, 0, length, offset));
  } catch {
    return '';
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Whether the file at `path` is one of `others`, or lies in one that is a folder, as a bundle's bands do. */
function isAmong(path: string, others: string[]): boolean {
  const own = statOf(path);
  if (own && !own.isFile()) return false;
  const places = [own ? realpathSync(path) : resolve(path)];
  if (others.includes(places[0]!)) return true;
  while (places.at(-1) !== '/') places.push(dirname(places.at(-1)!));
  const taken = new Set(others.flatMap(identityOf));
  return places.flatMap(identityOf).some((identity) => taken.has(identity));
}

export class RecordFile {
  #fd?: number;
  /** Absent once the file has turned out to be an input. */
  #held?: string[] = [];
  #isNew = false;
  /** Set by a write that failed, which may have left half a line. */
  #isTorn = false;
  /** Whether it is safe to append to before the inputs are known. */
  readonly isFamiliar: boolean;

  /** Throws if the file is plainly not one for lines. `role` is what messages call it. */
  constructor(
    private readonly path: string,
    private readonly role: string,
    { image, options }: ServeRequest,
  ) {
    const images = typeof image === 'string' ? [image] : image.inputs.flatMap(({ files }) => files);
    const inputs = [...keyFilesOf(options), ...(options.parent ?? []), ...(options.with ?? [])];
    for (const name of [options.overlay, options.prefetch, options.recordProfile])
      if (name) inputs.push(name);
    if (isAmong(path, [...images, ...inputs]))
      throw this.#refusal('one of the images, a key file or another input');
    const start = textAt(path, 'start', SNIFFED_BYTES);
    // A power cut can leave zeros in a file of ours.
    const isBinary = start.includes('\0') && OWN_LINE.exec(start)?.index !== 0;
    if (isBinary || start.startsWith('# Disk DescriptorFile') || statOf(path)?.isBlockDevice())
      throw this.#refusal('an image or other binary file');
    this.#attempt(() => checkWriteBit(path));
    this.isFamiliar = start === '' || OWN_LINE.test(start + textAt(path, 'end', SNIFFED_BYTES));
  }

  get isDeleted(): boolean {
    return this.#fd !== undefined && fstatSync(this.#fd).nlink === 0;
  }

  /** Throws, and takes no more lines, if the session has opened the file. */
  checkAgainst({ sources }: Session): void {
    const opened = [...sources.values()].flatMap(({ path }) => path ?? []);
    if (!isAmong(this.path, opened)) return;
    this.close();
    // Left there, it would pass for the set's next part.
    if (this.#isNew) rmSync(this.path, { force: true });
    throw this.#refusal('one of the images');
  }

  /** Writes the lines that were held back, and from now on each as it comes. */
  open(): void {
    if (this.#fd !== undefined || !this.#held) return;
    this.#isNew = !existsSync(this.path);
    this.#fd = this.#attempt(() => openForAppending(this.path));
    for (const line of this.#held.splice(0)) this.append(line);
  }

  /** The line starts on a line of its own, whoever left the last one unfinished. */
  append(line: string): void {
    const fd = this.#fd;
    if (fd === undefined) return void this.#held?.push(line);
    const last = textAt(`/proc/self/fd/${fd}`, 'end', 1);
    const isUnfinished = last ? last !== '\n' : this.#isTorn && fstatSync(fd).size > 0;
    this.#isTorn = true;
    this.#attempt(() => writeFileSync(fd, `${isUnfinished ? '\n' : ''}${line}\n`));
    this.#isTorn = false;
  }

  sync(): void {
    try {
      if (this.#fd !== undefined) fdatasyncSync(this.#fd);
    } catch (error) {
      // A pipe or a terminal has nothing to sync.
      if (!hasCode(error, 'EINVAL')) throw explain(error, { image: printable(this.path) });
    }
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = this.#held = undefined;
  }

  #refusal(what: string): Error {
    return misuse(`${printable(this.path)} is ${what}, so it cannot be ${this.role}`);
  }

  #attempt<T>(call: () => T): T {
    try {
      return call();
    } catch (error) {
      throw explain(error, { image: printable(this.path) });
    }
  }
}
