// Reads an image directly, then mounts it as a VDI: node inspect.js IMAGE MOUNTPOINT
import { stat } from 'node:fs/promises';
import { mountImage, openImage } from 'vdmount';

const [name, mountpoint] = process.argv.slice(2);

const image = await openImage(name);
try {
  const start = Buffer.alloc(16);
  await image.read(start, 0);
  console.log(`${image.chain[0].format}, ${image.size} bytes, starting ${start.toString('hex')}`);
} finally {
  await image.close();
}

const mount = await mountImage(name, mountpoint, { out: 'vdi', ephemeral: true });
try {
  console.log(`${mount.file} has ${(await stat(mount.file)).size} bytes`);
} finally {
  await mount.unmount();
}
