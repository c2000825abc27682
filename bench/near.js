// Whole images from servers on this machine, where only the client's own work counts. Each peer syncs its result
// if vdmount does.
import { once } from 'node:events';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { image } from './images.js';
import { launch, vdmount } from './servers.js';
import { run, timed, VDMOUNT } from './tools.js';
import { firstReads, row } from './work.js';

const kill = (child) => child.kill();

async function startNginx() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const server = `access_log off; sendfile on; server { listen 127.0.0.1:${port}; root .; }`;
  writeFileSync('nginx.conf', `daemon off; master_process off; pid nginx.pid; events {} http { ${server} }`);
  rmSync('nginx.pid', { force: true });
  const running = await launch(
    ['nginx', '-p', resolve(), '-c', 'nginx.conf', '-e', 'stderr'],
    () => existsSync('nginx.pid'),
    kill,
  );
  return { ...running, url: `http://127.0.0.1:${port}/mixed.raw` };
}

async function startNbdkit() {
  const socket = resolve('near.sock');
  rmSync(socket, { force: true });
  const running = await launch(
    ['nbdkit', '-f', '-r', '-U', socket, 'file', await image('mixed.raw')],
    () => existsSync(socket),
    kill,
  );
  return { ...running, url: `nbd+unix:///?socket=${socket}` };
}

/** The server starts on first use, and ends with the row. */
function urlFrom(start) {
  let server;
  return async () => {
    await image('mixed.raw');
    if (!server?.isRunning()) server = await start();
    return server.url;
  };
}

const [http, nbd] = [startNginx, startNbdkit].map(urlFrom);

function copying(title, source, ours, [peer, theirs]) {
  const side = (name, words) => ({
    name,
    unit: 's',
    async run() {
      const result = await timed(...words(await source()));
      rmSync('result', { recursive: true, force: true });
      await run('sync');
      return result;
    },
  });
  return { title, target: 1, ours: side('vdmount', ours), peers: [side(peer, theirs)] };
}

const convert = (url) => [...VDMOUNT, 'convert', '-f', 'raw', '-O', 'raw', url, 'result'];
const fetching = (url) => [...VDMOUNT, 'fetch', '--remote-cache', 'result', url];
const withoutCache = { ...vdmount(http, '--temp-cache-size', '0'), name: 'with no temporary cache' };

export const NEAR = [
  copying('fetch from a near server', http, fetching, ['curl', (url) => ['curl', '-fso', 'result', url]]),
  copying('convert from a near HTTP server', http, convert, [
    'curl and sync',
    (url) => ['sh', '-c', 'curl -fso result "$0" && sync result', url],
  ]),
  copying('convert from a near NBD server', nbd, convert, [
    'nbdcopy',
    (url) => ['nbdcopy', '--flush', url, 'result'],
  ]),
  row('Sequential reads from a near server', firstReads, vdmount(http), [withoutCache], 0.95),
];
