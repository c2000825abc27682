// Targets for the volumes and the encryption of Windows and macOS.
import { fromBytes } from '../../../dist/disk/compose.js';
import { SYSTEMS } from '../../../dist/volumes/table.js';
import { readHeader } from '../../../dist/wrappers/encrcdsa/header.js';
import { unwrap } from '../../../dist/wrappers/encrcdsa/index.js';
import { SectorCipher } from '../../../dist/disk/sector-cipher.js';
import { VdmountError } from '../../../dist/base/error.js';
import crc32c from 'crc-32/crc32c.js';
import { FuzzDisk, log } from './disk.js';
import { exercise } from './images.js';

/** The first volume of `seed.system`. Its key is no text, so that no input asks for minutes of key derivation. */
export async function volumeOfOneDisk(input, disk = new FuzzDisk('disk', input.files.disk)) {
  const { system, key = Buffer.alloc(1) } = input.seed;
  const { setsAmong } = await SYSTEMS.find(({ name }) => name === system).load();
  const [set] = await setsAmong([{ name: 'disk', disk }]);
  const keys = { unlock: (_, attempt) => attempt({ bytes: key, passphrases: [] }) };
  const volume = (await set.open({ keys, blanks: [], log, signal: new AbortController().signal })).at(0);
  if (!volume?.disk) throw new VdmountError('EIO', volume?.obstacle.state ?? 'no volume');
  await exercise(volume.disk, input);
}

/** The log is mutated in the clear, and then gets its checksums and is encrypted into the disk. */
export async function coreStorageLog(input) {
  const { image, logAt, logKey } = input.seed;
  const objects = Buffer.alloc(input.files.log.length - (input.files.log.length % 8192));
  await new FuzzDisk('log', input.files.log).read(objects, 0);
  if (objects.length < input.seed.files.log.length) return;
  for (let at = 0; at < objects.length; at += 8192)
    objects.writeInt32LE(~crc32c.buf(objects.subarray(at + 8, at + 8192)), at);
  const bytes = Buffer.from(image);
  const cipher = new SectorCipher({ name: 'aes-128-xts', key: logKey, sectorSize: 8192 });
  await cipher.encrypt(objects, bytes.subarray(logAt, logAt + objects.length), 0);
  await volumeOfOneDisk(input, fromBytes(bytes));
}

export async function encryptedApple(input) {
  const file = new FuzzDisk('disk', input.files.disk);
  // A header may ask for seconds of key derivation, as a sound one does.
  if ((await readHeader(file)).passwords.some(({ iterations }) => iterations > 2000)) return;
  const unlock = async (attempt) =>
    (await attempt({ passphrases: ['secret'] })) ?? Promise.reject(new VdmountError('EACCES', 'wrong'));
  await exercise((await unwrap({ file, unlock })).file, input);
}
