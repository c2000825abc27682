// LZFSE, through liblzfse where the shim finds it, or else through 7-Zip. That takes LZFSE only within a
// DMG, so each chunk is handed to it as a DMG of its own.
import { closeSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { Semaphore } from 'async-mutex';
import { nativeLzfse } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { invalidData } from '../../codecs/stream/method.js';
import { fromErrno, unsupported } from '../../base/error.js';
import { nativeIo } from '../../native/io.js';
import { SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { extract, installedPrograms } from '../../wrappers/7z/command.js';
import { CHUNK, TABLE, TABLE_MAGIC, TRAILER, TRAILER_MAGIC, TYPE } from './layout.js';

const TABLE_VERSION = '\0\0\0\x01';
/** A sector of zeros. */
const SAMPLE = Buffer.from('6276786e0002000012000000680100f0fff0d6e20000060000000000000062767824', 'hex');

/** 7-Zip reports an error for a stream that is one uncompressed block. Tells whether it is one, and then copies it. */
function copyUncompressed(stored: Buffer, into: Buffer): boolean {
  const [lengthAt, start] = [4, 8];
  const whole = hasMagic(stored, 'bvx-') && hasMagic(stored, 'bvx$', start + into.length);
  return whole && stored.readUInt32LE(lengthAt) === into.length && stored.copy(into, 0, start) > 0;
}

function dmgOf(stored: Buffer, sectors: number): Buffer {
  const table = Buffer.alloc(TABLE.size + 2 * CHUNK.size);
  table.write(TABLE_MAGIC + TABLE_VERSION, 'latin1');
  TABLE.write(table, { sectors, chunkCount: 2 });
  CHUNK.write(table, { type: TYPE.LZFSE, sectors, storedLength: BigInt(stored.length) }, TABLE.size);
  CHUNK.write(table, { type: TYPE.end, sector: sectors }, TABLE.size + CHUNK.size);
  const list = Buffer.from(
    '<?xml version="1.0"?><plist><dict><key>resource-fork</key><dict><key>blkx</key><array><dict>' +
      `<key>Data</key><data>${table.toString('base64')}</data></dict></array></dict></dict></plist>`,
  );
  const trailer = Buffer.alloc(SECTOR);
  trailer.write(TRAILER_MAGIC, 'latin1');
  TRAILER.write(trailer, {
    dataLength: stored.length,
    listAt: stored.length,
    listLength: list.length,
    sectors,
  });
  return Buffer.concat([stored, list, trailer]);
}

/** The file is in memory, so that no drive sees the data. */
async function unpack(program: string, dmg: Buffer, into: Buffer): Promise<void> {
  const descriptor = nativeIo.memoryFile();
  if (descriptor < 0) throw fromErrno(descriptor);
  let made = 0;
  try {
    writeFileSync(descriptor, dmg);
    for await (const bytes of extract(program, { type: 'dmg', descriptor }, 'LZFSE')) {
      if (made + bytes.length > into.length) throw invalidData();
      made += bytes.copy(into, made);
    }
  } finally {
    closeSync(descriptor);
  }
  if (made < into.length) throw invalidData();
}

const turns = new Semaphore(2 * availableParallelism());

function throughProgram(program: string): Codec {
  return {
    name: 'LZFSE',
    async decode(stored, into) {
      if (copyUncompressed(stored, into)) return;
      await turns.runExclusive(() => unpack(program, dmgOf(stored, into.length / SECTOR), into));
    },
  };
}

/** Throws if this machine has no decoder. */
export async function findLzfse(): Promise<Codec> {
  const native = nativeLzfse();
  if (native) return native;
  for (const program of await installedPrograms()) {
    const works = await unpack(program, dmgOf(SAMPLE, 1), Buffer.alloc(SECTOR)).then(
      () => true,
      () => false,
    );
    if (works) return throughProgram(program);
  }
  throw unsupported(
    'this DMG is compressed with LZFSE: install the package 7zip, or liblzfse for the native shim to load',
  );
}
