// What opening an image costs, in reads, bytes and memory, which a busy machine does not change.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { openImage } from '../../src/index.js';
import { FileDisk } from '../../src/sources/file/file.js';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');

/** Counts the reads of local files during `work`. */
export async function counting(work) {
  const { read } = FileDisk.prototype;
  const cost = { reads: 0, bytes: 0 };
  FileDisk.prototype.read = function (into, offset) {
    cost.reads++;
    cost.bytes += into.length;
    return read.call(this, into, offset);
  };
  const result = await work().finally(() => (FileDisk.prototype.read = read));
  return { ...cost, result };
}

function memoryInUse() {
  collect();
  collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Opens the image and reads its last sector. `memory` is what it then holds. */
export async function costOf(name) {
  const before = memoryInUse();
  const { result: image, ...cost } = await counting(async () => {
    const opened = await openImage(name);
    await opened.read(Buffer.alloc(512), opened.size - 512);
    return opened;
  });
  const memory = memoryInUse() - before;
  await image.close();
  return { ...cost, memory };
}
