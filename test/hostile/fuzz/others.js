// Targets for what is not an image: names, a server's replies, and the files that options name.
// None opens a name that it has parsed, and none makes a connection.
import { manifestDigests } from '../../../dist/open/members/manifests.js';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { applyConfig } from '../../../dist/cli/system/config.js';
import { zeros } from '../../../dist/disk/compose.js';
import { VdmountError } from '../../../dist/base/error.js';
import { silentLog } from '../../../dist/base/report.js';
import { decodeText } from '../../../dist/base/text.js';
import { EXTENSION } from '../../../dist/formats/qcow2/layout.js';
import { stateOf } from '../../../dist/formats/qcow2/metadata/state.js';
import { credentialsFor } from '../../../dist/sources/http/credentials.js';
import { parseNetrc } from '../../../dist/sources/http/netrc.js';
import { parseName } from '../../../dist/sources/json-name.js';
import { describe, fileNameOf, parseLocation, spell } from '../../../dist/sources/location.js';
import { Connection } from '../../../dist/sources/nbd/connection.js';
import { handshake } from '../../../dist/sources/nbd/handshake.js';
import { read, status } from '../../../dist/sources/nbd/queries.js';
import { CacheEntry, readRecord as readVersion } from '../../../dist/sources/remote/store/entry.js';
import { BLOCK, LATEST } from '../../../dist/sources/remote/store/layout.js';
import { parseProfile } from '../../../dist/sources/remote/profile.js';
import { objectUrl, readSettings } from '../../../dist/sources/s3/settings.js';
import { readRecord } from '../../../dist/open/backing/record.js';
import { openInputs } from '../../../dist/open/inputs.js';
import { judge } from '../../../dist/open/policy.js';
import { VIEWS } from '../../../dist/exports/views/table.js';
import { attempt, checkText, fault, FuzzDisk, log, WritableFuzzDisk } from './disk.js';

const BASES = ['/d/top', 'http://a.test/d/top', 's3://pail/d/top', 'nbd://a.test/d/top'].map((name) =>
  parseLocation(name),
);

/** A parser that takes bytes, not a Disk, reads all of them. */
export async function whole(files, name) {
  const bytes = Buffer.alloc(files[name].length);
  await new FuzzDisk(name, files[name]).read(bytes, 0);
  return bytes;
}

/** Puts the files into the worker's own folder. */
export async function onDisk(files) {
  for (const name of Object.keys(files)) writeFileSync(name, await whole(files, name));
}

export async function name({ files, next }) {
  const from = next.of(BASES);
  const { location: to } = parseName(String(await whole(files, 'name')), from);
  checkText(describe(to));
  if (/^\.{0,2}$|[/\0]/.test(fileNameOf(to))) fault(`its file name is ${fileNameOf(to)}`);
  if (to.kind === 'file' || to.kind === 'qemu') return;
  const stored = parseLocation(spell(to));
  if (spell(parseLocation(spell(stored))) !== spell(stored) || stored.kind !== to.kind)
    fault('its stored spelling changes');
  if (from.kind === 'file') return;
  await judge({ from, to, role: 'part' }, {});
  if (!/^\w+:\/\/([^/]*@)?(a\.test(:10809)?|pail)\/d\//.test(spell(to)))
    fault(`the policy admits ${spell(to)}`);
}

export async function overlayState({ seed, files }) {
  const data = Buffer.concat([seed.head, await whole(files, 'state')]);
  const state = stateOf({ extensions: [{ type: EXTENSION.state, data }] });
  const { stack } = readRecord({ backing: { name: 'base.raw', format: 'vdmount-stack' }, state });
  const open = async () => ({ disk: zeros(2 ** 20), label: 'input', format: 'raw' });
  const { disk } = await openInputs({ sources: new Map(), own() {} }, stack, open);
  if (!Number.isSafeInteger(disk.size)) fault(`the size is ${disk.size}`);
  if (disk.size >= 512) await disk.read(Buffer.alloc(512), disk.size - 512);
}

/** What a hypervisor writes into a view's container, and what an overlay has stored of that. */
export async function view({ seed, files }) {
  const disk = new WritableFuzzDisk('guest', Buffer.alloc(seed.diskSize));
  let stored = await whole(files, 'stored');
  const store = { get: () => stored, set: async (_, value) => void (stored = value) };
  const context = { disk, name: `disk.${seed.view}`, uuid: seed.uuid, store, log };
  const show = (seed.show ??= await VIEWS[seed.view].load());
  const written = await whole(files, 'written');
  const { disk: file } = show(context).entries[0];
  await attempt(file.write(written, seed.at));
  await attempt(file.flush());
  if (disk.copy(Buffer.alloc(disk.size), 0).some(Boolean)) fault("the guest's data was changed");
  await show(context).entries[0].disk.read(Buffer.alloc(100), seed.at);
}

/** The server's side of a whole conversation: a handshake, a read, and a block status request. */
export async function nbd({ files, next }) {
  let rest = await whole(files, 'replies');
  const hungUp = new VdmountError('ECONNRESET', 'the server hung up');
  let [deliver, onFailure] = [];
  const wire = {
    send() {},
    async read(length) {
      if (length > rest.length) throw hungUp;
      return advance(length);
    },
    stream: (...handlers) => ([deliver, onFailure] = handlers),
    close(failure) {
      if (!wire.failure) onFailure?.((wire.failure = failure));
    },
  };
  function advance(length) {
    const bytes = rest.subarray(0, length);
    rest = rest.subarray(length);
    return bytes;
  }
  const options = { exportName: '', contexts: ['base:allocation'], stallMs: 1e6 };
  const connection = new Connection(wire, await handshake(wire, options), options);
  const into = Buffer.alloc(Math.min(96, connection.terms.size), 0xa5);
  const span = Math.min(8192, connection.terms.size);
  const work = Promise.allSettled([read(connection, into, 0), span && status(connection, 0, span)]);
  while (rest.length > 0 && !wire.failure) deliver(advance(1 + next(100)));
  wire.close(hungUp);
  const [filled, mapped] = await work;
  if (!filled.reason && into.includes('\xa5\xa5\xa5', 'latin1')) fault('a read leaves bytes as they were');
  let end = 0;
  for (const { offset, length } of mapped.value || []) {
    if (offset !== end || !(length > 0) || (end += length) > span) fault('extents overlap or leave a gap');
  }
  if (filled.reason ?? mapped.reason) throw filled.reason ?? mapped.reason;
}

export async function profile({ files }) {
  for (const ranges of parseProfile(decodeText(await whole(files, 'profile'))).values()) {
    if (!ranges.every((at) => at >= 0 && at < Infinity)) fault('a range is no number');
  }
}

export async function credentials({ files }) {
  await onDisk(files);
  const options = { authFile: 'auth', headerFile: 'headers' };
  const given = await credentialsFor(
    { options, typedOrigins: new Set(['http://a.test']) },
    parseLocation('http://a.test/d'),
  );
  const headersFor = (origin) => ({ ...given.headersFor(origin), ...given.authFor(origin) });
  const fields = Object.entries({ ...headersFor('http://a.test'), ...headersFor('https://b.test:8443') });
  if (fields.flat().some((text) => /[^\t -~]/.test(text))) fault('a header would break its request');
  if (Object.keys(headersFor('http://stranger.test')).length > 0) fault('a stranger gets credentials');
}

export async function netrc({ files }) {
  const text = decodeText(await whole(files, 'netrc'));
  for (const host of parseNetrc(text).keys())
    if (!host && !/default|""/i.test(text)) fault('a login is for every host');
}

export async function manifests({ files }) {
  const text = String(await whole(files, 'manifest'));
  for (const { paths } of ['vm.mf', 'bag/manifest-md5.txt'].flatMap((name) => manifestDigests(name, text)))
    if (paths.some((path) => /^(\/|\.\.\/)/.test(path))) fault('a manifest leads out of its archive');
}

export async function awsFiles({ files }) {
  await onDisk(files);
  Object.assign(process.env, { AWS_CONFIG_FILE: 'config', AWS_SHARED_CREDENTIALS_FILE: 'keys' });
  objectUrl({ bucket: 'pail', key: 'disk' }, await readSettings());
}

export async function configuration({ files }) {
  await onDisk(files);
  // With names given, the file's own mountpoint is not created.
  await applyConfig('mount.conf', ['image', 'mountpoint'], {}, silentLog);
}

const CACHED = Buffer.alloc(BLOCK + 100, 'cached');
const VERSION = { version: Buffer.alloc(16, 1), size: CACHED.length };

/** The product's own cache folder is the seed. */
export async function cacheSeed() {
  const entry = new CacheEntry('.', VERSION);
  await entry.record(LATEST);
  await entry.write(CACHED, 0);
  return Object.fromEntries(
    readdirSync('.')
      .filter((file) => /^(latest|(01){16}\.0)$/.test(file))
      .map((file) => [file, readFileSync(file)]),
  );
}

export async function remoteCache({ files }) {
  await onDisk(files);
  const latest = await readVersion('.', LATEST);
  if (latest && !(latest.size === VERSION.size && latest.version.equals(VERSION.version))) {
    fault('a damaged record is believed');
  }
  const into = Buffer.alloc(CACHED.length);
  const found = await new CacheEntry('.', VERSION).read(into, 0);
  const block = (bytes, index) => bytes.subarray(index * BLOCK, (index + 1) * BLOCK);
  if (found.some((hit, index) => hit && !block(into, index).equals(block(CACHED, index)))) {
    fault('a damaged block is served');
  }
  if (!latest || found.includes(false)) throw new VdmountError('ENOENT', 'a miss');
}
