import fs from 'node:fs';
import { onTestFinished } from 'vitest';
import { newCounters, silentLog } from '../../src/base/report.js';
import { nbdFrontend } from '../../src/daemon/nbd-frontend.js';
import { serverRequest } from '../../src/daemon/request/server.js';
import { startServing } from '../../src/daemon/served-disk.js';
import { Listener } from '../../src/serve/nbd/listener.js';
import { ExportServer } from '../../src/sources/nbd/server/index.js';
import { diskLike } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

export const BYTES = diskLike(4 * 2 ** 20);

/** A folder with disk.raw. */
export function setUp() {
  const at = scratch();
  fs.writeFileSync(at('disk.raw'), BYTES);
  return at;
}

/** What `vdmount serve` does, in this process and with no control socket. */
export async function served(image, options, log = silentLog) {
  const request = serverRequest([{ files: [image] }], options);
  const { facts, attachment, closed } = await startServing(request, await nbdFrontend(request), { log });
  const stop = () => attachment.stop().then(() => closed);
  onTestFinished(stop);
  return { uri: facts.uri, stop };
}

/** The protocol alone, over a disk of the test's own. */
export async function bareServer(disk, limits = {}) {
  const path = scratch()('socket');
  const warnings = [];
  const server = new ExportServer({
    exports: [{ name: 'disk', disk, writable: disk }],
    counters: newCounters(),
    failed: (error) => error.code,
    log: { ...silentLog, warn: (_, message) => warnings.push(message) },
    limits,
  });
  const listener = await Listener.onPath(path);
  listener.start((socket) => server.accept(socket), console.error);
  onTestFinished(() => (listener.close(), server.close()));
  return { path, server, warnings };
}

/** Runs Python with libnbd, whose handle `h` is not yet connected. Returns the lines printed. */
export async function nbdsh(script) {
  const prelude = `import nbd
h = nbd.NBD()
def failure(call, *args):
    try: call(*args)
    except nbd.Error as error: return error.errno
`;
  return (await run('/usr/bin/python3', ['-c', prelude + script])).trim().split('\n');
}

export const mapOf = async (uri, context = 'base:allocation') =>
  JSON.parse(await run('nbdinfo', ['--json', `--map=${context}`, uri])).map(({ offset, length, type }) => [
    offset,
    length,
    type,
  ]);

/** The whole export, as nbdcopy reads it. */
export async function copyOf(uri) {
  const target = scratch()('copy');
  await run('nbdcopy', [uri, target]);
  return fs.readFileSync(target);
}
