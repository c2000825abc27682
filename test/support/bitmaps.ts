import { run } from './run.js';
import { startServer } from './server.js';

/** The byte ranges that a bitmap has noted, as QEMU reports them over NBD. */
export async function qemuDirtyRanges(image, bitmap) {
  const socket = `${image}.sock`;
  const server = await startServer(
    'qemu-nbd',
    ['-r', '-t', '-f', 'qcow2', '-B', bitmap, '-k', socket, image],
    socket,
  );
  const options = `driver=nbd,server.type=unix,server.path=${socket},x-dirty-bitmap=qemu:dirty-bitmap:${bitmap}`;
  const map = JSON.parse(
    await run('qemu-img', ['map', '--output=json', '--image-opts', options]).finally(() => server.stop()),
  );
  return map.filter(({ data }) => !data).map(({ start, length }) => [start, start + length]);
}
