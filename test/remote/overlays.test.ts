// Overlays on a remote base: the cached version that they were made on, and the secret in their URL.
import { readdirSync, readFileSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { openDisks } from '../../src/exports/index.js';
import { create } from '../../src/commands/convert/create.js';
import { editQcow2 } from '../../src/commands/edit/local-qcow2.js';
import { rebase } from '../../src/commands/edit/rebase.js';
import { changeSnapshot } from '../../src/commands/edit/snapshot.js';
import { stateOf, withState } from '../../src/formats/qcow2/metadata/state.js';
import { withSession } from '../../src/open/session.js';
import { VERSION_RECORD } from '../../src/sources/remote/store/layout.js';
import { expectImage, noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { scratch } from '../support/scratch.js';
import { newSession } from './support.js';

const bytes = noise(2 * MiB);

function makeOverlay(image, options) {
  return withSession(options, async (session) => (await openDisks(session, { image, options })).confirm());
}

test.each([
  ['other content', noise(bytes.length, 2), false],
  ['other content, in a cache of the first release', noise(bytes.length, 2), true],
  ['a change that samples miss', Buffer.from(bytes).fill(0, 257 * 1024, 258 * 1024), false],
])('--offline serves the base that an overlay was made on, after %s', async (_, replaced, released) => {
  const [server, at] = [await faultyHttp(bytes), scratch()];
  const [overlay, remoteCache] = [at('top.qcow2'), at('cache')];
  await makeOverlay(server.url(), { overlay, remoteCache });
  await expectImage(overlay, bytes, { remoteCache });
  for (const name of released ? readdirSync(remoteCache, { recursive: true }) : [])
    if (name.endsWith('.ref')) rmSync(join(remoteCache, name));

  Object.assign(server, { bytes: replaced, validators: { etag: '"two"' } });
  await expect(expectImage(overlay, bytes, { remoteCache })).rejects.toThrow();
  await expectImage(server.url(), replaced, { remoteCache });
  await server.stop();

  const { said, session } = newSession();
  const offline = { remoteCache, offline: true, log: session.log };
  await expectImage(overlay, bytes, offline);
  await expectImage(server.url(), bytes, { ...offline, overlay });
  await expectImage(server.url(), replaced, offline);
  expect(said).toEqual([]);
});

test('an overlay keeps its record under --offline, if the cache is of the first release and has no ETag', async () => {
  const [server, at] = [await faultyHttp(bytes), scratch()];
  const options = { overlay: at('top.qcow2'), remoteCache: at('cache') };
  await makeOverlay(server.url(), options);
  // An overlay that holds nothing would fit any base.
  await changeSnapshot(options.overlay, 'create', 'held');
  await expectImage(server.url(), bytes, options);
  await editQcow2(options.overlay, {}, async (draft) => {
    const base = { ...stateOf(draft.header).base, stamp: undefined, copy: undefined };
    draft.header = withState(draft.header, { base });
  });
  for (const name of readdirSync(options.remoteCache, { recursive: true }) as string[])
    if (/(latest|\.ref)$/.test(name)) truncateSync(join(options.remoteCache, name), VERSION_RECORD.size);

  await makeOverlay(server.url(), { ...options, offline: true });
  await expectImage(server.url(), bytes, options);
});

test('an overlay holds no signature, however it came by its URL', async () => {
  const [server, at] = [await faultyHttp(bytes), scratch()];
  const signed = server.url(`disk.raw?X-Amz-Signature=1&X-Amz-Security-Token=${'t'.repeat(3000)}`);
  await makeOverlay(signed, { overlay: at('mounted') });
  await create(at('created'), { format: 'qcow2', backing: { name: signed } });
  for (const name of ['plain', 'renewed', 'rebased']) await makeOverlay(server.url(), { overlay: at(name) });
  await makeOverlay(signed, { overlay: at('renewed') });
  await rebase(at('rebased'), { name: signed }, { unsafe: true });
  server.answer = ({ request, response, serve }) =>
    request.url.includes('ttt') ? serve() : response.writeHead(403).end();
  for (const name of ['mounted', 'created', 'renewed', 'rebased']) {
    expect(readFileSync(at(name), 'latin1'), name).not.toContain('X-Amz');
    await expectImage(at(name), bytes);
  }
});
