import { readFileSync } from 'node:fs';
import { put } from './containers.js';
import { run } from './run.js';

/** A disk of this geometry, which fdisk has partitioned as DOS would. */
export async function partitionedAs(path, [cylinders, heads, sectors]) {
  put(path, '');
  await run('truncate', ['-s', cylinders * heads * sectors * 512, path]);
  const shape = ['-C', cylinders, '-H', heads, '-S', sectors];
  await run('fdisk', ['-c=dos', '-u=cylinders', ...shape, path], { input: 'o\nn\np\n1\n\n\nw\n' });
  return path;
}

/** The same as bytes, in which every sector but the first starts with its own number. */
export async function numberedDisk(path, geometry) {
  const bytes = readFileSync(await partitionedAs(path, geometry));
  for (let sector = 1; sector < bytes.length / 512; sector++) bytes.write(`sector ${sector}`, sector * 512);
  return bytes;
}

/** A fixed VHD as Virtual PC makes it. */
export function fixedVhd(bytes, [cylinders, heads, sectors]) {
  const footer = Buffer.alloc(512).fill(0xff, 16, 24).fill(9, 68, 84);
  footer.write('conectix\0\0\0\x02\0\x01', 'latin1');
  footer.write('vpc ', 28);
  for (const at of [44, 52]) footer.writeUInt32BE(bytes.length, at);
  footer.writeUInt16BE(cylinders, 56);
  footer.set([heads, sectors, 0, 0, 0, 2], 58);
  footer.writeInt32BE(~footer.reduce((sum, byte) => sum + byte), 64);
  return Buffer.concat([bytes, footer]);
}
