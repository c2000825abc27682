import { VdmountError } from '../../../dist/base/error.js';
import { checkAlgorithms, volumeKey } from '../../../dist/volumes/luks/key-slots.js';
import { decrypted, readLuksHeader } from '../../../dist/volumes/luks/volume.js';
import { fault, FuzzDisk } from './disk.js';

/** A header may ask for minutes of key derivation, as a sound one does for seconds. */
const isQuick = ({ kdf }) => (kdf.iterations ?? kdf.passes * kdf.kibibytes) <= 2000;

export async function luks({ files }) {
  const file = new FuzzDisk('disk', files.disk);
  const header = await readLuksHeader(file);
  checkAlgorithms(header, file.size);
  if (![header.digest, ...header.slots].every(isQuick)) return;
  const key = await volumeKey(file, header, { bytes: Buffer.from('secret'), passphrases: [] });
  if (!key) throw new VdmountError('EACCES', 'the passphrase is wrong');
  const { disk } = decrypted(header, key, file);
  if (!Number.isSafeInteger(disk.size)) fault(`the size is ${disk.size}`);
  if (disk.size >= 512) await disk.read(Buffer.alloc(100), disk.size - 512);
}
