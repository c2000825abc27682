// The records of a 7z archive. It is a start header, packed streams, and a header that is mostly packed itself.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

export const MAX_HEADER_BYTES = 32 * MiB;
/** Of coders in a folder, and of the streams of each. */
export const MAX_CODERS = 32;

/** `headerAt`, like every place in the archive, counts from the end of this record. `crc` covers the rest of it. */
export const START = struct('LE', {
  magic: [0, 6],
  minorVersion: [7, 'u8'],
  crc: [8, 'u32'],
  headerAt: [12, 'u64'],
  headerSize: [20, 'u64'],
  headerCrc: [28, 'u32'],
});

/** What starts each section of the header. */
export const ID = {
  end: 0x00,
  header: 0x01,
  archiveProperties: 0x02,
  additionalStreams: 0x03,
  mainStreams: 0x04,
  files: 0x05,
  packInfo: 0x06,
  unpackInfo: 0x07,
  substreams: 0x08,
  size: 0x09,
  crc: 0x0a,
  folder: 0x0b,
  unpackSize: 0x0c,
  substreamCounts: 0x0d,
  emptyStream: 0x0e,
  emptyFile: 0x0f,
  anti: 0x10,
  name: 0x11,
  attributes: 0x15,
  encodedHeader: 0x17,
};

export const CODER_FLAG = { idLength: 0x0f, complex: 0x10, hasProperties: 0x20 };
/** With this attribute, the upper 16 bits of the attributes are a Unix mode. */
export const HAS_UNIX_MODE = 0x8000;

/** In hex. */
export const CODER = {
  copy: '00',
  lzma: '030101',
  lzma2: '21',
  deflate: '040108',
  deflate64: '040109',
  bzip2: '040202',
  zstd: '04f71101',
  aes: '06f10701',
};
