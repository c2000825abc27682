// Builds a group of Windows dynamic disks with a volume of each kind. ldmtool must read the same from it.
import { crc32 } from 'node:zlib';
import { guidBytes } from '../../../src/base/guid.js';
import { noise } from '../../support/data.js';

const SECTOR = 512;
export const GROUP = '0a0b0c0d-1111-4222-8333-444455556666';
export const CHUNK = 8;
const [DATA_START, DATA_SECTORS, PRIVATE_SECTORS] = [63, 400, 64];
const PRIVATE_START = DATA_START + DATA_SECTORS;
const SECTORS = PRIVATE_START + PRIVATE_SECTORS + 34;
const guidOf = (number) => `d15cd15c-0000-4000-8000-${String(number).padStart(12, '0')}`;

/** Each component lists its extents as [disk, start, sectors]. */
export const VOLUMES = [
  { name: 'Simple', type: 'simple', layout: 2, components: [[[0, 0, 50]]] },
  {
    name: 'Spanned',
    type: 'spanned',
    layout: 2,
    components: [
      [
        [2, 1, 33],
        [0, 50, 21],
        [1, 3, 40],
      ],
    ],
  },
  {
    name: 'Striped',
    type: 'striped',
    layout: 1,
    components: [
      [
        [1, 80, 32],
        [0, 80, 32],
      ],
    ],
  },
  { name: 'Mirrored', type: 'mirrored', layout: 2, components: [[[0, 120, 45]], [[1, 130, 45]]] },
  {
    name: 'Parity',
    type: 'RAID5',
    layout: 3,
    components: [
      [
        [2, 200, 64],
        [0, 210, 64],
        [1, 220, 64],
      ],
    ],
  },
];

const fixed = (length, value = 0) => Buffer.from(value.toString(16).padStart(2 * length, '0'), 'hex');
const counted = (bytes) => Buffer.concat([Buffer.of(bytes.length), bytes]);
const number = (value) => counted(fixed(Math.ceil(value.toString(16).length / 2), value));
const text = (value) => counted(Buffer.from(value));
const padded = (value, length) => Buffer.concat([Buffer.from(value)], length);
const rawGuid = (guid) => Buffer.from(guid.replaceAll('-', ''), 'hex');

function sectorsOf({ layout, components: [extents] }) {
  return extents.reduce((sum, [, , sectors]) => sum + sectors, 0) - (layout === 3 ? extents[0][2] : 0);
}

/** As [type, flags, fields]. */
function records(states) {
  const all = [[0x35, 0, [number(1), text('HostDg0'), text(GROUP), fixed(12)]]];
  for (const disk of [0, 1, 2]) {
    const guid = disk === 1 ? rawGuid(guidOf(disk)) : text(guidOf(disk));
    // The long name makes the record take two slots.
    all.push([
      disk === 1 ? 0x44 : 0x34,
      0,
      [number(2 + disk), text(`Disk${disk + 1}`), guid, text('x'.repeat(90))],
    ]);
  }
  let lastId = 300;
  for (const volume of VOLUMES) {
    const { name, layout, components } = volume;
    const volumeId = ++lastId;
    const head = [number(volumeId), text(name), text(layout === 3 ? 'raid5' : 'gen'), text('')];
    const state = [
      padded(states[name] ?? 'ACTIVE', 14),
      Buffer.of(layout === 3 ? 4 : 3, 1, 1, 0, 0, 0, 0x11),
    ];
    const size = [number(components.length), fixed(16), number(sectorsOf(volume)), fixed(5, 7)];
    all.push([0x51, 2, [...head, ...state, ...size, rawGuid(guidOf(volumeId)), text('E:')]]);
    components.forEach((extents, index) => {
      const [id, own] = [++lastId, `${name}-0${index + 1}`];
      const kind = [number(id), text(own), text(states[own] ?? 'ACTIVE'), fixed(1, layout), fixed(4)];
      const stripes = layout === 2 ? [] : [number(CHUNK), number(extents.length)];
      all.push([
        0x32,
        layout === 2 ? 0 : 0x10,
        [...kind, number(extents.length), fixed(16), number(volumeId), fixed(1), ...stripes],
      ]);
      let offset = 0;
      extents.forEach(([disk, start, sectors], column) => {
        const place = [
          fixed(12),
          fixed(8, start),
          fixed(8, offset),
          number(sectors),
          number(id),
          number(2 + disk),
        ];
        const isIndexed = layout !== 2 && column > 0;
        all.push([
          0x33,
          isIndexed ? 8 : 0,
          [number(++lastId), text(`${own}-${column}`), ...place, ...(isIndexed ? [number(column)] : [])],
        ]);
        if (layout === 2) offset += sectors;
      });
    });
  }
  return all;
}

function database(sequence, states) {
  const all = records(states);
  const counts = [1, 2, 3, 4].map((kind) => fixed(4, all.filter(([type]) => (type & 15) === kind).length));
  const header = [
    Buffer.from('VMDB'),
    fixed(4, 100),
    fixed(4, 128),
    fixed(4, SECTOR),
    fixed(2, 1),
    fixed(2, 4),
    fixed(2, 10),
  ];
  header.push(padded('HostDg0', 31), padded(GROUP, 64), fixed(8, sequence), fixed(8, sequence), ...counts);
  const slots = all.flatMap(([type, flags, fields], id) => {
    const body = Buffer.concat(fields);
    const record = Buffer.concat([Buffer.of(0, 0, flags, type), fixed(4, body.length), body]);
    const count = Math.ceil(record.length / 112);
    return Array.from({ length: count }, (_, index) =>
      Buffer.concat(
        [
          Buffer.from('VBLK'),
          fixed(4),
          fixed(4, id + 1),
          fixed(2, index),
          fixed(2, count),
          record.subarray(index * 112),
        ],
        128,
      ),
    );
  });
  return Buffer.concat([Buffer.concat(header, SECTOR), ...slots]);
}

function summed(magic, fields) {
  const bytes = Buffer.concat([Buffer.from(magic), fixed(4), ...fields], SECTOR);
  bytes.writeUInt32BE(
    bytes.reduce((sum, byte) => sum + byte),
    8,
  );
  return bytes;
}

function writeTable(disk, isGpt) {
  disk.writeUInt16LE(0xaa55, 510);
  disk[450] = isGpt ? 0xee : 0x42;
  disk.writeUInt32LE(isGpt ? 1 : DATA_START, 454);
  disk.writeUInt32LE(isGpt ? SECTORS - 1 : DATA_SECTORS, 458);
  if (!isGpt) return;
  const table = Buffer.alloc(32 * SECTOR);
  [
    ['af9b60a0-1431-4f62-bc68-3311714a69ad', DATA_START, DATA_SECTORS],
    ['5808c8aa-7e8f-42e0-85d2-e1e90434cfb3', PRIVATE_START, PRIVATE_SECTORS],
  ].forEach(([type, start, sectors], index) => {
    Buffer.concat([guidBytes(type), noise(16, index)]).copy(table, index * 128);
    table.writeUInt32LE(start, index * 128 + 32);
    table.writeUInt32LE(start + sectors - 1, index * 128 + 40);
  });
  for (const [own, other, tableAt] of [
    [1, SECTORS - 1, 2],
    [SECTORS - 1, 1, SECTORS - 33],
  ]) {
    const header = disk.subarray(own * SECTOR, own * SECTOR + 92);
    header.write('EFI PART');
    const fields = {
      8: 0x10000,
      12: 92,
      24: own,
      32: other,
      40: 34,
      48: SECTORS - 34,
      72: tableAt,
      80: 128,
      84: 128,
      88: crc32(table),
    };
    for (const [at, value] of Object.entries(fields)) header.writeUInt32LE(value, Number(at));
    header.writeUInt32LE(crc32(header), 16);
    table.copy(disk, tableAt * SECTOR);
  }
}

function writeContent(disks, { layout, components }, content) {
  const chunk = CHUNK * SECTOR;
  for (const extents of components) {
    const areas = extents.map(([disk, start, sectors]) =>
      disks[disk].subarray((DATA_START + start) * SECTOR).subarray(0, sectors * SECTOR),
    );
    if (layout === 2) {
      areas.reduce((done, area) => done + content.copy(area, 0, done), 0);
      continue;
    }
    for (let row = 0, done = 0; done < content.length; row++) {
      const cells = areas.map((area) => area.subarray(row * chunk, (row + 1) * chunk));
      const turn = cells.length - 1 - (row % cells.length);
      const data = layout === 1 ? cells : [...cells.slice(turn + 1), ...cells.slice(0, turn)];
      for (const cell of data) done += content.copy(cell, 0, done);
      if (layout === 3) cells[turn].set(data[0].map((byte, at) => byte ^ data[1][at]));
    }
  }
}

/** The second disk has a GPT. `states` are by the name of a volume or a component. */
export function dynamicDisks({ sequence = 7, states = {} } = {}) {
  const disks = [0, 1, 2].map((index) => {
    const disk = Buffer.alloc(SECTORS * SECTOR);
    const put = (sector, bytes) => bytes.copy(disk, sector * SECTOR);
    writeTable(disk, index === 1);
    const names = [guidOf(index), guidOf(99), GROUP].map((guid) => padded(guid, 64));
    const areas = [DATA_START, DATA_SECTORS, PRIVATE_START, PRIVATE_SECTORS].map((value) => fixed(8, value));
    const header = summed('PRIVHEAD', [
      fixed(2, 2),
      fixed(2, 12),
      fixed(32),
      ...names,
      padded('HostDg0', 43),
      ...areas,
    ]);
    for (const sector of index === 1 ? [PRIVATE_START + PRIVATE_SECTORS - 1] : [6, SECTORS - 1])
      put(sector, header);
    put(
      PRIVATE_START + 2,
      summed('TOCBLOCK', [fixed(8, 1), fixed(16), padded('config', 10), fixed(8, 17), fixed(8, 20)]),
    );
    put(PRIVATE_START + 17, database(sequence, states));
    return disk;
  });
  const contents = {};
  for (const volume of VOLUMES) {
    contents[volume.name] = noise(sectorsOf(volume) * SECTOR, `${volume.name} ${sequence}`);
    writeContent(disks, volume, contents[volume.name]);
  }
  return { disks, contents };
}
