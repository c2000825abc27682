import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { damaged, serverFailure } from '../../src/base/error.js';
import { MiB } from '../../src/base/units.js';
import { readOnly } from '../../src/disk/compose.js';
import { readContents } from '../../src/volumes/partitions/contents.js';
import { contentIn, schemeIn } from '../../src/volumes/partitions/index.js';
import { surveyOf } from '../../src/volumes/survey.js';
import { noise, random } from '../support/data.js';
import { record } from '../support/ewf.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const DOS = `label: dos
start=64, size=1000, type=c, bootable
start=2048, size=12000, type=5
start=15000, size=1000, type=83
start=4096, size=500, type=7
start=8192, size=600, type=82
start=12288, size=700, type=83`;

/** Runs a partitioning tool on a blank disk. */
async function made(program, args, input = '') {
  const path = scratch()('disk');
  writeFileSync(path, Buffer.alloc(8 * MiB));
  await run(program, [...args, path], { input });
  return { path, bytes: readFileSync(path) };
}

const dos = () => made('sfdisk', [], DOS);
const gpt = () =>
  made('sfdisk', [], 'label: gpt\n1: start=2048, size=999, name="Größe"\n7: start=4096, size=8000');

async function find(bytes, sectorSize?) {
  const {
    partitions: found,
    warnings,
    ...rest
  } = await readContents({ disk: new MemoryDisk(bytes), sectorSize });
  const places = found.map(({ number, offset, length }) => [number, offset, length]);
  return { ...rest, found, places, warnings: warnings.join('\n') };
}

async function bySfdisk(path) {
  return JSON.parse(await run('sfdisk', ['--json', path]))
    .partitiontable.partitions.filter(({ type }) => type !== '5')
    .map(({ node, start, size }) => [Number(node.slice(path.length)), start * 512, size * 512]);
}

test.each([
  ['MBR', dos, 'FAT32, type 0x0c, active'],
  ['GPT', gpt, 'Linux, "Größe"'],
])('%s agrees with sfdisk and mmls', async (_, make, description) => {
  const { path, bytes } = await make();
  const { found, places, warnings } = await find(bytes);
  expect(places).toEqual(await bySfdisk(path));
  const listed = [...(await run('mmls', ['-a', path])).matchAll(/ (\d{10}) +\d{10} +(\d{10})/g)];
  expect(found.map(({ offset, length }) => [offset, length]).sort((a, b) => a[0] - b[0])).toEqual(
    listed.map(([, start, length]) => [start * 512, length * 512]),
  );
  expect([found[0].description, warnings]).toEqual([description, '']);
});

test.each([
  ['header', 512 + 60],
  ['signature', 512],
  ['table', 1024 + 33],
])('the backup GPT stands in for a damaged %s, in a padded image too', async (_, at) => {
  const { path, bytes } = await gpt();
  bytes[at] ^= 1;
  for (const image of [bytes, Buffer.concat([bytes], 9 * MiB)]) {
    const { places, warnings } = await find(image);
    expect(places).toEqual(await bySfdisk(path));
    expect(warnings).toContain('using the backup');
  }
  bytes[bytes.length - 500] ^= 1;
  expect(await find(bytes)).toMatchObject({ places: [], warnings: expect.stringContaining('no sound copy') });
});

test('an MBR wins over a leftover GPT', async () => {
  const { bytes } = await gpt();
  (await made('sfdisk', [], 'start=100, size=50')).bytes.copy(bytes, 0, 0, 512);
  expect((await find(bytes)).places).toEqual([[1, 100 * 512, 50 * 512]]);
});

test('4096-byte sectors are honoured or detected', async () => {
  const expected = [[1, 256 * 4096, 745 * 4096]];
  const guid = await made('fdisk', ['-b', 4096], 'g\nn\n1\n256\n1000\nw\n');
  for (const recorded of [4096, undefined, 512])
    expect((await find(guid.bytes, recorded)).places).toEqual(expected);

  const { path, bytes } = await made('fdisk', ['-b', 4096], 'o\nn\np\n1\n256\n1000\nw\n');
  expect((await find(bytes, 4096)).places).toEqual(expected);
  await run('mkfs.fat', ['-S', 4096, '--offset', 256, path, 2980]);
  expect((await find(readFileSync(path))).places).toEqual(expected);
});

test('a volume is no table, but a partitioned former volume is', async () => {
  for (const mbr of ['n', 'y']) {
    expect((await find((await made('mkfs.fat', [`--mbr=${mbr}`])).bytes)).places).toEqual([]);
  }
  const { bytes } = await made('mkfs.fat', []);
  (await made('sfdisk', [], 'start=100, size=50')).bytes.copy(bytes, 446, 446, 512);
  expect((await find(bytes)).places).toHaveLength(1);
  bytes.write('NTFS    ', 3);
  bytes.fill('A disk read error occurred. ', 400, 510);
  expect((await find(bytes)).places).toEqual([]);
});

test('partitions past the end are clipped and reported', async () => {
  const { found, warnings } = await find((await dos()).bytes.subarray(0, 8292 * 512));
  expect(found.map(({ number, length }) => [number, length / 512])).toEqual([
    [1, 1000],
    [3, 0],
    [5, 500],
    [6, 100],
  ]);
  expect(found[3].description).toContain('only 51200 of its 307200 bytes');
  expect(warnings).toMatch(/goes on at sector \d+, past the end[^]*partition 3 runs past[^]*partition 6/);
});

test('a loop of logical partitions ends', async () => {
  const { bytes } = await dos();
  bytes.writeUInt32LE(0, 2048 * 512 + 462 + 8);
  const { found, warnings } = await find(bytes);
  expect(found.map(({ number }) => number)).toEqual([1, 3, 5]);
  expect(warnings).toContain('loops back to sector 2048');
});

/** The contents, if a read at `failing` throws `error`. `offsets` collects where it was read. */
function contentsFailingAt(bytes, failing, error, offsets = new Set()) {
  const disk = new MemoryDisk(bytes);
  const read = disk.read.bind(disk);
  disk.read = (into, offset) => {
    offsets.add(offset);
    return offset === failing ? Promise.reject(error) : read(into, offset);
  };
  return readContents({ disk });
}

test("a damaged table of logical partitions hides only the later ones, but a server's failure hides all", async () => {
  const { bytes } = await dos();
  const second = (2048 + bytes.readUInt32LE(2048 * 512 + 462 + 8)) * 512;
  const failingWith = (error) => contentsFailingAt(bytes, second, error);
  const { partitions, warnings } = await failingWith(damaged('bad chunk'));
  expect(partitions.map(({ number }) => number)).toEqual([1, 3, 5]);
  expect(warnings.join()).toContain(`cannot be read at sector ${second / 512} (bad chunk)`);
  expect((await failingWith(serverFailure('503', {}))).failure.message).toBe('503');
});

/** Under sectors of 512 bytes, its one partition would start at a small FAT volume that it does not own. */
async function misleading() {
  const { path } = await made('fdisk', ['-b', 4096], 'o\nn\np\n1\n256\n1000\nw\n');
  await run('mkfs.fat', ['--offset', 256, path, 100]);
  await run('mkfs.fat', ['-S', 4096, '--offset', 256, path, 2980]);
  return { bytes: readFileSync(path) };
}

test.each([
  ['logical partitions', dos],
  ['a GPT', gpt],
  ['a sector size that must be found', misleading],
])('a place that cannot be read never changes the partitions without a word: %s', async (_, make) => {
  const { bytes } = await make();
  const offsets = new Set();
  async function readFailingAt(failing?) {
    const error = serverFailure('503', {});
    const { partitions, warnings, failure } = await contentsFailingAt(bytes, failing, error, offsets);
    return { places: partitions.map(({ offset, length }) => [offset, length]), told: failure ?? warnings[0] };
  }
  const sound = await readFailingAt();
  expect(sound.places).not.toEqual([]);
  expect(sound.told).toBeUndefined();
  for (const offset of [...offsets]) {
    const { places, told } = await readFailingAt(offset);
    if (!told) expect(places, `at ${offset}`).toEqual(sound.places);
  }
});

test.each([
  ['a GPT', gpt],
  ['a sector size that must be found', misleading],
])('volumes are never opened on what a failing server left to be guessed: %s', async (_, make) => {
  const { bytes } = await make();
  const [sound, offsets] = [new MemoryDisk(bytes), new Set()];
  const surveyFailingAt = (failing?) => {
    const read = (into, offset) =>
      offsets.add(offset) && offset === failing
        ? Promise.reject(serverFailure('503', {}))
        : sound.read(into, offset);
    return surveyOf({ name: 'disk', disk: { ...readOnly(sound), read } });
  };
  const placesIn = ({ partitions }) => partitions.map(({ offset, length }) => [offset, length]);
  const expected = placesIn(await surveyFailingAt());
  for (const offset of [...offsets]) {
    const found = await surveyFailingAt(offset).then(placesIn, ({ failure }) => failure);
    expect([expected, 'unanswered'], `at ${offset}`).toContainEqual(found);
  }
});

/** As partx reads the table, in bytes. */
async function byPartx(path, ...args) {
  const rows = (await run('partx', ['-gr', '-o', 'NR,START,SECTORS', ...args, path])).trim().split('\n');
  return rows.map((row) => row.split(' ').map((value, index) => Number(value) * (index ? 512 : 1)));
}

const shell = (script) => made('sh', ['-c', script]);
const parted = (words) => shell(`parted -s "$0" mklabel ${words}`);

async function byParted(path) {
  const rows = (await run('parted', ['-sm', path, 'unit', 'B', 'print'])).matchAll(
    /^(\d+):(\d+)B:\d+B:(\d+)B/gm,
  );
  return [...rows].map((row) => row.slice(1).map(Number));
}

test.each([
  ['Apple', 'mac mkpart one hfs+ 2048s 6143s mkpart two ext2 8192s 16000s'],
  ['BSD', 'bsd mkpart ext2 2048s 6143s mkpart linux-swap 8192s 16000s'],
  ['Sun', 'sun mkpart ext2 2048s 6143s mkpart linux-swap 8192s 15999s'],
])('the %s table agrees with parted', async (scheme, words) => {
  const { path, bytes } = await parted(words);
  const { places, warnings, table, truncation } = await find(bytes);
  expect(places).toEqual(await byParted(path));
  expect([table.scheme, schemeIn(bytes), truncation]).toEqual([scheme, scheme, undefined]);
  // The BSD label that parted 3.5 writes has a wrong checksum.
  expect(warnings).toMatch(scheme === 'BSD' ? /^(the BSD label fails its checksum)?$/ : /^$/);
  expect((await find(bytes.subarray(0, 5 * MiB))).truncation).toContain('shorter than its partition table');
});

/** An MBR with one slice of `type`, whose second sector is `label`. */
async function sliced(type, label) {
  const { path, bytes } = await made('sfdisk', [], `64,900,83\n2048,12000,${type}`);
  label.copy(bytes, 2049 * 512);
  writeFileSync(path, bytes);
  return { path, bytes };
}

/** `entries` are [start, sectors, type]. */
function bsdLabel(entries) {
  const label = record(512, { 0: 0x82564557, 40: 512, 132: 0x82564557, 138: entries.length });
  entries.forEach(([start, sectors, type], index) =>
    record(16, { 0: sectors, 4: start, 12: type }).copy(label, 148 + index * 16),
  );
  let sum = 0;
  for (let at = 0; at < 512; at += 2) sum ^= label.readUInt16LE(at);
  label.writeUInt16LE(sum, 136);
  return label;
}

test.each([
  ['FreeBSD, from the slice', 'a5', 0, [0, 12000, 0]],
  ['FreeBSD, from the disk', 'a5', 2048, [2048, 12000, 0]],
  ['NetBSD', 'a9', 2048, [2048, 12000, 0]],
  ['OpenBSD', 'a6', 2048, [0, 16384, 0]],
])('a label in a slice agrees with partx: %s', async (_, type, base, whole) => {
  const foreign = base ? [[64, 900, 17]] : [];
  const label = bsdLabel([[base + 16, 4000, 7], [base + 5000, 7000, 1], whole, ...foreign]);
  const { path, bytes } = await sliced(type, label);
  const { places, warnings } = await find(bytes);
  expect(places).toEqual(await byPartx(path));
  expect([places.at(-2), warnings]).toEqual([[5, 2064 * 512, 4000 * 512], '']);
  if (type === 'a6') return;
  const alone = await find(bytes.subarray(2048 * 512, 14048 * 512));
  expect(alone.places).toEqual([
    [1, 16 * 512, 4000 * 512],
    [2, 5000 * 512, 7000 * 512],
  ]);
});

test('the slices of Solaris on a PC agree with partx', async () => {
  const slices = { 72: 2, 76: 100, 80: 5000, 84: 3, 88: 6000, 92: 3000 };
  const { path, bytes } = await sliced(
    '82',
    record(512, { 12: 0x600ddeee, 16: 1, 28: 512 + (16 << 16), ...slices }),
  );
  expect((await find(bytes)).places).toEqual(await byPartx(path));
});

test.each([512, 1024, 2048, 4096])(
  'sectors of %i bytes are confirmed, whatever is recorded',
  async (size) => {
    const [start, end] = [MiB / size, (3 * MiB) / size];
    const { path, bytes } = await shell(
      `printf 'o\\nn\\np\\n1\\n${start}\\n${end - 1}\\nn\\ne\\n2\\n\\n\\nn\\n\\n\\nw\\n' | fdisk -b ${size} "$0"
     mkfs.ext4 -qF -L root -E offset=${MiB} "$0" 2M`,
    );
    const expected = await byPartx(path, '--sector-size', size);
    for (const recorded of [undefined, 512, 2048, 4096]) {
      const { places, found, warnings } = await find(bytes, recorded);
      expect(places).toEqual([expected[0], expected[2]]);
      expect(found[0].volume).toMatchObject({ type: 'ext4', label: 'root' });
      expect(warnings).toMatch(recorded && recorded !== size ? /^the image records sectors of[^\n]*$/ : /^$/);
    }
    expect((await find(bytes.subarray(0, 2 * MiB))).places[0]).toEqual([1, MiB, MiB]);
  },
);

test("a start that hits another partition's volume under a wrong sector size does not mislead", async () => {
  // Counted in 512 bytes, the second partition is exactly the first.
  const { bytes } = await shell(
    `truncate -s 16M "$0"; printf 'o\\nn\\np\\n1\\n256\\n511\\nn\\np\\n2\\n2048\\n4095\\nw\\n' | fdisk -b 4096 "$0"
     mkfs.ext2 -qF -E offset=${MiB} "$0" 1M; mkfs.ext2 -qF -E offset=${8 * MiB} "$0" 8M`,
  );
  expect(await find(bytes)).toMatchObject({ table: { sectorSize: 4096 }, warnings: '' });
  expect((await find(bytes.fill(0, 8 * MiB))).warnings).toContain('does not confirm it');
});

test('a sector size that nothing confirms is called a guess', async () => {
  expect((await find((await made('sfdisk', [], '256,1000')).bytes)).warnings).toContain(
    'taken to be 512 bytes',
  );
});

test('a hybrid ISO counts in 512 bytes, also when it was acquired as a disc', async () => {
  const { path, bytes } = await shell(
    `cd "$(dirname "$0")"; mkdir tree; mkfs.fat -C -n EFI esp 1024
     xorriso -as mkisofs -V DISC -o disk -append_partition 2 0xef esp tree`,
  );
  const { places, found, volume, warnings } = await find(bytes, 2048);
  expect(places).toEqual(await byPartx(path));
  expect([volume.label, found[1].volume.label, warnings]).toEqual(['DISC', 'EFI', '']);
});

test('odd boot flags are taken, as by mmls, but text in place of a table is not', async () => {
  const { path, bytes } = await dos();
  bytes[446] = 0x81;
  bytes[462] = 0x01;
  expect((await find(bytes)).places).toEqual(await bySfdisk(path));
  bytes.fill('Non-system disk or disk error. ', 400, 510);
  expect([(await find(bytes)).table, contentIn(bytes)]).toEqual([undefined, undefined]);
  for (let seed = 0; seed < 200; seed++) {
    const sector = noise(512, seed);
    sector.writeUInt16LE(0xaa55, 510);
    expect(schemeIn(sector, 64 * MiB)).toBeUndefined();
  }
});

test('an MBR beside a GPT is used if that is empty, and is mentioned if they differ', async () => {
  const slot = record(16, { 4: 0x83, 8: 2048, 12: 4096 });
  const [empty, full] = [await made('sfdisk', [], 'label: gpt'), await gpt()];
  for (const { bytes } of [empty, full]) slot.copy(bytes, 462);
  expect(await find(empty.bytes)).toMatchObject({
    places: [[2, MiB, 2 * MiB]],
    warnings: expect.stringContaining('GPT is empty'),
  });
  expect((await find(full.bytes)).warnings).toContain('which the GPT does not');
});

test('a GPT whose backup is cut off shows that the disk is truncated', async () => {
  const { truncation } = await find((await gpt()).bytes.subarray(0, 7 * MiB));
  expect(truncation).toContain(`${7 * MiB} of ${8 * MiB} bytes`);
});

/** A disk that answers in rounds, as a distant server does. `stallsAt` is where it never answers. */
function distant(bytes, stallsAt = Infinity) {
  const disk = Object.assign(new MemoryDisk(bytes), { rounds: 0, bytesRead: 0 });
  let round;
  disk.read = async (into, offset) => {
    round ??= new Promise(setImmediate).then(() => ([round, disk.rounds] = [undefined, disk.rounds + 1]));
    await (offset >= stallsAt ? new Promise(() => {}) : round);
    disk.bytesRead += bytes.copy(into, 0, offset);
  };
  return disk;
}

test('listing a GPT disk takes two round trips, and an impatient caller does not wait for a slow one', async () => {
  const { bytes } = await gpt();
  const disk = distant(bytes);
  await readContents({ disk });
  expect(disk.rounds).toBe(2);
  expect(disk.bytesRead).toBeLessThan(MiB / 4);
  const { partitions } = await readContents({ disk: distant(bytes, MiB) }, 20);
  expect(partitions.map(({ unread }) => unread)).toEqual(Array(2).fill(expect.stringContaining('slow')));
});

test('whatever the tables hold, partitions lie within the disk', async () => {
  const { bytes } = await dos();
  const next = random(1);
  for (let turn = 0; turn < 300; turn++) {
    bytes[next(2) * 2048 * 512 + 446 + next(64)] = [0, 5, 0x80, next(256)][next(4)];
    for (const { offset, length } of (await find(bytes)).found) {
      expect(offset >= 0 && length >= 0 && offset + length <= bytes.length).toBe(true);
    }
  }
});
