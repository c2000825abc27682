// What a copy may skip in a preallocated image.
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { allocatedDisk } from '../../src/open/allocation.js';
import { layerAt } from '../support/containers.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test.each(['metadata', 'falloc'])(
  'only what was written to a qcow2 of preallocation=%s is data',
  async (mode) => {
    const path = scratch()('disk.qcow2');
    await qemuImg('create', '-f', 'qcow2', '-o', `preallocation=${mode}`, path, 64 * MiB);
    await qemuIo(path, 'qcow2', `write -P 7 ${40 * MiB} ${MiB}`);
    const disk = await allocatedDisk(await layerAt(path));
    const data = [];
    for await (const extent of disk.extents(0, disk.size)) if (extent.kind === 'data') data.push(extent);
    expect(data.some(({ offset, length }) => offset <= 40 * MiB && offset + length >= 41 * MiB)).toBe(true);
    // What the kernel has read ahead counts as data.
    expect(data.reduce((sum, { length }) => sum + length, 0)).toBeLessThan(32 * MiB);
  },
);
