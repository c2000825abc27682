// --download: a file whose server ignores ranges is fetched whole, and then read from the cache.
import { allocate } from '../../../disk/buffers.js';
import { ProgressLog } from '../../../base/progress-log.js';
import type { SourceContext } from '../../source.js';
import type { Link } from '../link.js';
import type { CacheEntry } from './entry.js';
import { CHUNK } from './layout.js';

export interface Download {
  link: Link;
  /** For messages. */
  image: string;
  size: number;
  read: CacheEntry['read'];
  /** Unlike other writes to the cache, this one may fail. */
  write: CacheEntry['write'];
}

async function isComplete({ signal }: SourceContext, { size, read }: Download): Promise<boolean> {
  const buffer = allocate(CHUNK);
  for (let offset = 0; offset < size; offset += CHUNK) {
    signal.throwIfAborted();
    if ((await read(buffer.subarray(0, size - offset), offset)).includes(false)) return false;
  }
  return true;
}

export async function download(context: SourceContext, job: Download): Promise<void> {
  if (await isComplete(context, job)) return;
  const { link, image, size, write } = job;
  const progress = new ProgressLog({ log: context.log, label: image }, 'Downloading');

  let chunk = allocate(CHUNK);
  /** Buffers whose writes have ended. */
  const spare: (typeof chunk)[] = [];
  let writing = Promise.resolve();
  function store(start: number, length: number): void {
    const full = chunk;
    chunk = spare.pop() ?? allocate(CHUNK);
    writing = writing.then(async () => {
      await write(full.subarray(0, length), start);
      spare.push(full);
    });
  }

  progress.update(0, size);
  const transfer = link.download((bytes, offset) => {
    const earlier = writing;
    for (let taken = 0; taken < bytes.length;) {
      const within = (offset + taken) % CHUNK;
      const count = bytes.copy(chunk, within, taken);
      taken += count;
      const filled = within + count;
      if (filled === CHUNK || offset + taken === size) store(offset + taken - filled, filled);
    }
    progress.update(offset + bytes.length, size);
    return writing === earlier ? undefined : writing;
  });
  await transfer.finally(() => writing).finally(() => progress.end());
}
