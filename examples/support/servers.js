// Serves a folder read-only on loopback until the script ends. Port 0 means any free one.
import { once } from 'node:events';
import { existsSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { defer, interrupted, start, temporaryFolder } from './script.js';

const HOST = '127.0.0.1';

async function available(wanted) {
  const probe = createServer().listen(wanted, HOST);
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

/** Both servers write their pid file once they listen. */
async function serve(command, pidFile) {
  const { child, ended } = start(command);
  defer(() => child.kill() && ended);
  while (!existsSync(pidFile)) {
    const early = await Promise.race([ended, sleep(20)]);
    if (early) throw new Error(`${command[0]} failed: ${early.output.trim()}`);
    interrupted.throwIfAborted();
  }
}

export async function serveHttp(folder, wanted = 0) {
  const [prefix, port] = [temporaryFolder(), await available(wanted)];
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path .;`,
  );
  // Through a link, the folder's name needs no quoting.
  symlinkSync(resolve(folder), join(prefix, 'export'));
  writeFileSync(
    join(prefix, 'nginx.conf'),
    `daemon off; master_process off; pid pid; events {}
    http {
      access_log off; sendfile on; ${temporary.join(' ')}
      server { listen ${HOST}:${port}; root export; autoindex on; }
    }`,
  );
  await serve(['nginx', '-e', 'stderr', '-p', prefix, '-c', 'nginx.conf'], join(prefix, 'pid'));
  return `http://${HOST}:${port}/`;
}

/** Each file is an export of the same name. */
export async function serveNbd(folder, wanted = 0) {
  const [pidFile, port] = [join(temporaryFolder(), 'pid'), await available(wanted)];
  const options = ['--exit-with-parent', '--readonly', '-i', HOST, '-p', port, '-P', pidFile];
  await serve(['nbdkit', ...options, 'file', `dir=${resolve(folder)}`], pidFile);
  return `nbd://${HOST}:${port}/`;
}
