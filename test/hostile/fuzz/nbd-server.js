// All that a client sends to our NBD server, and the file of its keys. No connection is made.
import { Duplex } from 'node:stream';
import { VdmountError } from '../../../dist/base/error.js';
import { newCounters } from '../../../dist/base/report.js';
import { exportsOf } from '../../../dist/serve/nbd/exports.js';
import { readPresharedKeys } from '../../../dist/sources/nbd/credentials.js';
import { ExportServer } from '../../../dist/sources/nbd/server/index.js';
import { checkPlain, checkText, fault, FuzzDisk, log, run, WritableFuzzDisk } from './disk.js';
import { onDisk, whole } from './others.js';

const CONTENT = Buffer.alloc(20_000, 1).fill(0, 4096);

export async function nbdRequests({ files, next }) {
  const bytes = await whole(files, 'requests');
  const open = new WritableFuzzDisk('open', CONTENT);
  const entries = [
    { name: 'open', disk: open },
    { name: 'sealed', disk: new FuzzDisk('sealed', CONTENT) },
  ];
  let complaint;
  const server = new ExportServer({
    exports: exportsOf({ entries }, () => ({ zeroesQuickly: true })),
    counters: newCounters(),
    // These disks never fail within their bounds.
    failed: (error) => ((run.fault ??= error), 'EIO'),
    log: { ...log, warn: (_, message) => checkText((complaint = message)) },
  });
  const client = new Duplex({ read() {}, write: (_bytes, _encoding, taken) => taken() });
  for (let at = 0; at < bytes.length;) client.push(bytes.subarray(at, (at += 1 + next(60))));
  client.push(null);
  server.accept(client);
  await server.idle();
  if (open.size !== CONTENT.length) fault('a write reaches past the end of the disk');
  if (complaint && !/: (it |no export)/.test(complaint)) fault(complaint);
  if (complaint) throw checkPlain(new VdmountError('EPROTO', complaint));
}

export async function presharedKeys({ files }) {
  await onDisk(files);
  for (const key of (await readPresharedKeys('keys')).values()) if (key.length < 16) fault('a key is short');
}
