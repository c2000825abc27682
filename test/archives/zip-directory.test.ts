// The zip reader on its own, over archives that other programs wrote.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { fromBytes } from '../../src/disk/compose.js';
import { KiB, MiB } from '../../src/base/units.js';
import { readZipDirectory } from '../../src/wrappers/zip/directory.js';
import { dataOffset, openEntry, readEntry } from '../../src/wrappers/zip/entry.js';
import { flipped, pack } from '../compression/packers.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk } from '../support/data.js';
import { scratch } from '../support/scratch.js';

const BYTES = diskLike(200 * KiB + 3);

function zipped(command) {
  const at = scratch();
  put(at('disk'), BYTES);
  pack(`cd ${at('.')} && ${command}`, '');
  return readFileSync(at('a.zip'));
}

const python = (code) => `python3 -c "import zipfile; z = zipfile.ZipFile('a.zip', 'w'); ${code}; z.close()"`;

test.each([
  ['stored', 'zip -0 a.zip disk'],
  ['deflate', 'zip a.zip disk'],
  ['zip64', 'zip -fz a.zip disk'],
  ['a data descriptor', 'zip - disk | cat > a.zip'],
  ['bzip2', 'zip -Z bzip2 a.zip disk'],
  ['LZMA with an end marker', '7zz a -mm=LZMA -mx1 a.zip disk'],
  ['LZMA without one', '7zz a -mm=LZMA:eos=off -mx1 a.zip disk'],
  ['xz', '7zz a -mm=xz -mx1 a.zip disk'],
  ['bytes before it', 'zip b.zip disk; cat disk b.zip > a.zip'],
  ['bytes before zip64', 'zip -fz b.zip disk; cat disk b.zip > a.zip'],
  ['bytes before it that its offsets count', 'zip b.zip disk; cat disk b.zip > a.zip; zip -A a.zip'],
  ['bytes after it', 'zip a.zip disk; head -c 999 /dev/zero >> a.zip'],
])('an entry is read: %s', async (_, command) => {
  const zip = await readZipDirectory(fromBytes(zipped(command)));
  expect([...zip.names()]).toEqual(['disk']);
  expectBytes(await readEntry(zip, zip.entry('disk'), MiB), BYTES);
  const disk = await openEntry(zip, zip.entry('disk'));
  await expectDisk(disk, BYTES);
  await disk.close();
});

test('it tells the comment and where the data lies, and checks the CRC', async () => {
  const bytes = zipped('printf hello | zip -0 -z a.zip disk');
  const zip = await readZipDirectory(fromBytes(bytes));
  expect(zip.comment.toString()).toBe('hello');
  const at = await dataOffset(zip, zip.entry('disk'));
  expectBytes(bytes.subarray(at, at + BYTES.length), BYTES);
  const altered = await readZipDirectory(fromBytes(flipped(bytes, at + 5)));
  await expect(readEntry(altered, altered.entry('disk'), MiB)).rejects.toThrow('checksum is wrong');
});

test('names are UTF-8 with or without the flag, or else code page 437', async () => {
  const command = `cp disk é1; cp disk "$(printf '\\202\\3412')"; LC_ALL=C zip -UN=n a.zip *1 *2`;
  expect([...(await readZipDirectory(fromBytes(zipped(command)))).names()]).toEqual(['é1', 'éß2']);
});

test('70,000 entries take a few reads', async () => {
  const file = fromBytes(zipped(python(`[z.writestr(str(n), str(n)) for n in range(70000)]`)));
  let reads = 0;
  const zip = await readZipDirectory({ ...file, read: (into, at) => (reads++, file.read(into, at)) });
  expect(reads).toBeLessThan(10);
  expect([...zip.names()]).toHaveLength(70_000);
  expect(String(await readEntry(zip, zip.entry('69999'), KiB))).toBe('69999');
});
