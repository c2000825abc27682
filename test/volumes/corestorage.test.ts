import { expect, test } from 'vitest';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { coreStorage, FILEVAULT_KEY, LOG_OFFSETS } from './apple-images.js';
import { treeOf } from './tree.js';

const CONTENT = diskLike(256 * 1024);
const NAME = 'Macintosh HD';

async function opened(image, ...keys) {
  const at = scratch();
  const files = keys.map((key, index) => put(at(`key${index}`), Buffer.from(key)));
  return { ...(await treeOf([put(at('disk.raw'), image)], files)), at };
}

test('a password opens FileVault 2, and gives cryptsetup the same key', async () => {
  const { image, plain } = coreStorage(CONTENT, ['first']);
  const { disk, at, node } = await opened(image, 'first\n');
  await expectDisk(disk(NAME), plain);
  expect(node(NAME).isDecrypted).toBe(true);
  const said = await run('cryptsetup', ['fvault2Dump', '-q', '--dump-volume-key', at('disk.raw')], {
    input: 'first',
  });
  expect(said.replace(/\s/g, '')).toContain(FILEVAULT_KEY.toString('hex'));
  expect((await opened(image, 'wrong')).obstacle(NAME).state).toBe('locked');
});

test("any user's password opens it, from a compressed list", async () => {
  const { image, plain } = coreStorage(CONTENT, ['first', 'sécond'], { packed: true });
  expectBytes(await (await opened(image, 'sécond')).bytes(NAME), plain);
});

test('a startup disk asks for the file with its keys', async () => {
  const { image, plain, wipekey } = coreStorage(CONTENT, ['first'], { startup: true });
  expect((await opened(image, 'first')).obstacle(NAME).reason).toContain('EncryptedRoot.plist.wipekey');
  expectBytes(await (await opened(image, 'first', wipekey)).bytes(NAME), plain);
});

test('a volume that is not encrypted needs no key', async () => {
  const { image, plain } = coreStorage(CONTENT, [], { status: 'NoConversion' });
  expectBytes(await (await opened(image)).bytes(NAME), plain);
});

test('a volume that was being converted has no disk', async () => {
  const { image } = coreStorage(CONTENT, ['first'], { status: 'Converting' });
  expect((await opened(image, 'first')).obstacle(NAME).state).toBe('unsupported');
});

test('old data in the unused end of the metadata does no harm', async () => {
  const { image, plain } = coreStorage(CONTENT, ['first']);
  image.fill('old', LOG_OFFSETS[1] - 8192, LOG_OFFSETS[1]);
  expectBytes(await (await opened(image, 'first')).bytes(NAME), plain);
});

test('damaged metadata is read from its mirror, and never from an older version', async () => {
  const { image, plain } = coreStorage(CONTENT, ['first']);
  image[LOG_OFFSETS[0] + 100]++;
  expectBytes(await (await opened(image, 'first')).bytes(NAME), plain);
  image[LOG_OFFSETS[1] + 100]++;
  expect((await opened(image, 'first')).obstacle('disk.corestorage').state).toBe('damaged');
});
