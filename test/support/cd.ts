// CD images for the tests. The volumes are genisoimage's, and the sectors around them follow ECMA-130.
import { run } from './run.js';
import { put } from './containers.js';
import { noise } from './data.js';

export const SECTOR = 2048;
export const RAW = 2352;

/** An ISO 9660 volume that holds `files`. `more` are further options. */
export function iso(at, files, ...more) {
  const grafts = Object.entries(files).map(([name, bytes]) => `${name}=${put(at('files', name), bytes)}`);
  return run('genisoimage', ['-quiet', '-no-pad', '-R', ...more, '-graft-points', ...grafts], {
    encoding: 'buffer',
  });
}

/** As a cue sheet gives a number of sectors. */
export function time(sectors) {
  const fields = [Math.floor(sectors / 4500), Math.floor(sectors / 75) % 60, sectors % 75];
  return fields.map((field) => String(field).padStart(2, '0')).join(':');
}

function edc(bytes) {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0xd8018001 : crc >>> 1;
  }
  return crc >>> 0;
}

/** `data` as a track in a mode such as `MODE1/2352`, which starts at sector `start` of the disc. */
export function track(data, mode = 'MODE1/2352', { start = 0, codes = true } = {}) {
  const [kind, stride] = mode.match(/\d+/g).map(Number);
  if (stride === SECTOR) return data;
  const sectors = Array.from({ length: data.length / SECTOR }, (_, index) => {
    const sector = Buffer.alloc(Math.max(RAW, stride));
    sector.write(`00${'ff'.repeat(10)}00${time(start + index + 150).replaceAll(':', '')}0${kind}`, 'hex');
    const dataAt = kind === 1 ? 16 : 16 + sector.write('0000080000000800', 16, 'hex');
    data.copy(sector, dataAt, index * SECTOR, (index + 1) * SECTOR);
    if (codes)
      sector.writeUInt32LE(edc(sector.subarray(kind === 1 ? 0 : 16, dataAt + SECTOR)), dataAt + SECTOR);
    return stride === 2336 ? sector.subarray(16) : sector;
  });
  return Buffer.concat(sectors);
}

export const audio = (sectors) => noise(sectors * RAW, 'audio');

/** A sheet for one file. Each track is its mode, its INDEX 01 and perhaps its INDEX 00, in sectors. */
export function sheet(name, tracks, first = 1) {
  const lines = tracks.flatMap(([mode, start, pregap], index) => [
    `  TRACK ${String(first + index).padStart(2, '0')} ${mode}`,
    ...(pregap === undefined ? [] : [`    INDEX 00 ${time(pregap)}`]),
    `    INDEX 01 ${time(start)}`,
  ]);
  return [`FILE "${name}" BINARY`, ...lines, ''].join('\n');
}

const fields = (...pairs) =>
  Buffer.concat(
    pairs.map(([value, bytes]) => Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex')),
  );
const chunk = (name, body) => Buffer.concat([Buffer.from(name), fields([body.length, 4]), body]);
const NERO_CODES = {
  'MODE1/2048': 0,
  'MODE2/2336': 3,
  'MODE1/2352': 5,
  'MODE2/2352': 6,
  AUDIO: 7,
  'MODE1/2448': 15,
};

/** A Nero image. Each session lists its tracks as a mode, the stored sectors, and those of any pregap. */
export function nero(sessions, { version = 2, atOnce = 'disc' } = {}) {
  const [width, parts] = [version * 4, []];
  let size = 0;
  const store = (bytes) => (size += parts[parts.push(bytes) - 1].length);
  const chunks = sessions.map((tracks) => {
    const records = tracks.map(([mode, bytes, pregap = Buffer.alloc(0)]) => {
      const [code, stride] = [NERO_CODES[mode], Number(mode.split('/')[1] ?? RAW)];
      const places = [size, atOnce === 'disc' ? store(pregap) : size, store(bytes)];
      return atOnce === 'disc'
        ? fields([0, 12], [stride, 2], [code, 1], [1, 3], ...places.map((place) => [place, width]))
        : fields([places[1], width], [bytes.length, width], [code, 4], [places[1] >> 11, 4], [0, width]);
    });
    if (atOnce === 'track') return chunk(version === 1 ? 'ETNF' : 'ETN2', Buffer.concat(records));
    return chunk(version === 1 ? 'DAOI' : 'DAOX', Buffer.concat([Buffer.alloc(22), ...records]));
  });
  const footer = [Buffer.from(version === 1 ? 'NERO' : 'NER5'), fields([size, width])];
  return Buffer.concat([...parts, ...chunks, chunk('END!', Buffer.alloc(0)), ...footer]);
}
