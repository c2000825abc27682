// Parallels disks: expanding images, and the descriptors that join them.
import { noise } from './data.js';

export const TOP = '5fbaabe3-6958-40ff-92a7-860e329aab41';
export const guidOf = (number) => `${String(number).padStart(8, '0')}-0000-0000-0000-000000000000`;

/** Holds the clusters of `bytes` that `has` chooses, last first. `old` is the signature whose entries count sectors. */
export function expanding(bytes, cluster, has, old = false) {
  const count = Math.ceil(bytes.length / cluster);
  const unit = old ? 512 : cluster;
  const head = Buffer.alloc(Math.ceil((64 + 4 * count) / unit) * unit);
  head.write(old ? 'WithoutFreeSpace' : 'WithouFreSpacExt');
  // The old kind leaves the upper half of the size undefined.
  [2, 16, 1, cluster / 512, count, bytes.length / 512, old ? 77 : 0, 0, head.length / 512].forEach(
    (value, index) => head.writeUInt32LE(value, 16 + 4 * index),
  );
  const stored = [];
  for (let index = count - 1; index >= 0; index--) {
    if (!has(index)) continue;
    head.writeUInt32LE((head.length + stored.length * cluster) / unit, 64 + 4 * index);
    stored.push(Buffer.concat([bytes.subarray(index * cluster)], cluster));
  }
  return Buffer.concat([head, ...stored]);
}

/**
 * A disk with storages of these sizes, and `depth` states. Returns its files, descriptor first, and the bytes
 * of each state, oldest first. `next` is a source of random numbers.
 */
export function parallelsDisk(next, sizes, depth, { plain = false, top = TOP, cluster = 4096 } = {}) {
  const guids = Array.from({ length: depth }, (_, level) => (level === depth - 1 ? top : guidOf(level + 1)));
  const files = {};
  const states = guids.map(() => []);
  let start = 0;
  const storages = sizes.map((size, number) => {
    const state = Buffer.alloc(size);
    const images = guids.map((guid, level) => {
      const [name, bytes, flat] = [
        `vm.hdd.${number}.{${guid}}.hds`,
        noise(size, next(1e9)),
        plain && level === 0,
      ];
      const held = Array.from({ length: Math.ceil(size / cluster) }, () => flat || next(3) === 0);
      held.forEach(
        (has, index) => has && bytes.copy(state, index * cluster, index * cluster, (index + 1) * cluster),
      );
      files[name] = flat ? bytes : expanding(bytes, cluster, (index) => held[index], next(2) === 0);
      states[level].push(Buffer.from(state));
      return `<Image><GUID>{${guid}}</GUID><Type>${flat ? 'Plain' : 'Compressed'}</Type><File>${name}</File></Image>`;
    });
    return `<Storage><Start>${start}</Start><End>${(start += size / 512)}</End>${images.reverse().join('')}</Storage>`;
  });
  const shots = guids.map(
    (guid, level) => `<Shot><GUID>{${guid}}</GUID><ParentGUID>{${guidOf(level)}}</ParentGUID></Shot>`,
  );
  const descriptor = `<?xml version='1.0' encoding='UTF-8'?>
<Parallels_disk_image Version="1.0">
<Disk_Parameters><Disk_size>${start}</Disk_size><Padding>0</Padding>
<Encryption><Engine>{${guidOf(0)}}</Engine></Encryption></Disk_Parameters>
<StorageData>${storages.join('\n')}</StorageData>
<Snapshots>${top === TOP ? '' : `<TopGUID>{${top}}</TopGUID>`}${shots.join('\n')}</Snapshots>
</Parallels_disk_image>`;
  return {
    files: { 'DiskDescriptor.xml': Buffer.from(descriptor), ...files } as Record<string, Buffer>,
    states: states.map((parts) => Buffer.concat(parts)),
  };
}
