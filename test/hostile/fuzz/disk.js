// The in-memory files that the fuzzer hands to parsers, and the rules that every outcome must keep.
import { allData } from '../../../dist/disk/disk.js';
import { VdmountError } from '../../../dist/base/error.js';

const PAGE = 4096;
const MOST_READS = 100_000;
const MOST_GROWTH = 2 ** 30;

/** What one input has done so far. A parser may swallow an error, so faults are noted as well as thrown. */
export const run = { reads: 0, fault: undefined, trace: undefined };

export function fault(what) {
  throw (run.fault ??= new Error(what));
}

/** A file over `bytes`, which it never changes: what is written lies in pages of its own. */
export class FuzzDisk {
  extents = allData;
  #pages = new Map();

  constructor(name, bytes) {
    Object.assign(this, { name, bytes, size: bytes.length });
  }

  async read(into, offset) {
    if (!(Number.isInteger(offset) && offset >= 0 && offset + into.length <= this.size)) {
      fault(`read ${into.length} bytes at ${offset}, outside the file`);
    }
    if (++run.reads > MOST_READS) fault('too many reads');
    run.trace?.(this.name, offset, into);
    this.copy(into, offset);
  }

  copy(into, offset) {
    into.fill(0, offset < this.bytes.length ? this.bytes.copy(into, 0, offset) : 0);
    if (this.#pages.size === 0) return into;
    for (let at = offset - (offset % PAGE); at < offset + into.length; at += PAGE) {
      this.#pages.get(at)?.copy(into, Math.max(0, at - offset), Math.max(0, offset - at));
    }
    return into;
  }

  put(data, offset) {
    for (let at = offset - (offset % PAGE); at < offset + data.length; at += PAGE) {
      if (!this.#pages.has(at)) this.#pages.set(at, this.copy(Buffer.alloc(PAGE), at));
      data.copy(this.#pages.get(at), Math.max(0, offset - at), Math.max(0, at - offset));
    }
  }

  async close() {}
}

export class WritableFuzzDisk extends FuzzDisk {
  async write(data, offset) {
    await this.#reach(offset + data.length);
    this.put(data, offset);
  }

  async zero(offset, length) {
    await this.write(Buffer.alloc(length), offset);
  }

  async resize(size) {
    for (let at = size; at < this.size; at += PAGE) this.put(Buffer.alloc(PAGE), at);
    await this.#reach(size);
    this.size = size;
  }

  async flush() {}

  async #reach(end) {
    if (end > MOST_GROWTH) throw new VdmountError('ENOSPC', 'no space left on device');
    this.size = Math.max(this.size, end);
  }
}

export function checkText(text) {
  if (/\p{Cc}/u.test(text)) fault(`a control character reaches a message: ${JSON.stringify(text)}`);
}

const tell = (_, message) => checkText(message);
export const log = { error: tell, warn: tell, info: tell, debug: tell };

/** `explain` dresses any error as a VdmountError, so its causes are looked at too. */
export function checkPlain(error) {
  if (!(error instanceof VdmountError)) throw error;
  for (let cause = error.cause; cause instanceof Error; cause = cause.cause) {
    if (!(cause instanceof VdmountError || cause instanceof SyntaxError || cause.syscall)) throw cause;
  }
  checkText(error.message);
  return error;
}

/** The result, or nothing after a plain error. */
export const attempt = (work) => work.catch((error) => void checkPlain(error));
