// Apple's Core Storage on one disk, plain or encrypted by FileVault 2.
import { DecryptedDisk } from '../../disk/encrypted.js';
import type { XmlElement } from '../../codecs/xml.js';
import { volumeAt } from '../probe/index.js';
import { eachAlone, type Member, type Obstacle, type Volume, type VolumeContext } from '../system.js';
import { keyListInFile, keyListOf, tryKey, volumeKeysOf } from './filevault.js';
import { assemble, logicalVolumesOf, type LogicalVolume } from './logical.js';
import { readMetadata, type Metadata } from './metadata.js';
import { valuesOf } from './plist.js';

const SETTLED = ['Complete', 'NoConversion'];
const KEY_FILE = 'EncryptedRoot.plist.wipekey';

/** When a terminal is asked for the password, the key files are not tried again. */
const listsFromFiles = new WeakMap<Member, XmlElement>();

async function openVolume(
  member: Member,
  metadata: Metadata,
  volume: LogicalVolume,
  { keys }: VolumeContext,
): Promise<Volume> {
  const { name, uuid, family, size } = volume;
  const ownList = keyListOf(metadata, family);
  const list =
    ownList ??
    listsFromFiles.get(member) ??
    (await keys.unlock(name, async ({ bytes }) => keyListInFile(bytes, metadata)));
  const decrypted = !list || volumeKeysOf(list).length > 0;
  const description = decrypted ? 'FileVault 2, AES-128-XTS' : 'Core Storage volume';
  const facts: Volume['facts'] = [['UUID', uuid]];
  const common = { name, aliases: [uuid], description, members: [member], facts };
  const without = (state: Obstacle['state'], reason: string): Volume => ({
    ...common,
    size,
    obstacle: { state, reason },
  });

  if (!list)
    return without(
      'missing',
      `give --key-file twice: with a password, and with ${KEY_FILE} from the partition Recovery HD`,
    );
  if (!ownList) listsFromFiles.set(member, list);
  if (valuesOf(list, 'ConversionStatus').some((status) => !SETTLED.includes(status)))
    return without('unsupported', 'FileVault was still converting it, and how far it got is not known');
  const stored = assemble(member.disk, metadata, volume);
  const cipher = decrypted
    ? await keys.unlock(`${name} (FileVault)`, (key) => tryKey(list, family, key))
    : undefined;
  if (decrypted && !cipher)
    return without('locked', "give --key-file with a user's password, or the recovery key");
  const disk = cipher ? new DecryptedDisk(stored.disk, cipher) : stored.disk;
  // The log also holds volumes that were deleted, so the content must confirm the map.
  const content = await volumeAt(disk);
  if (!content || (content.size ?? 0) > size)
    return without('damaged', 'its extents do not lead to a file system that fits it');
  return { ...common, ...stored, disk, decrypted };
}

async function open(member: Member, context: VolumeContext): Promise<Volume[]> {
  const metadata = await readMetadata(member.disk, context.signal);
  const volumes = [];
  for (const volume of logicalVolumesOf(metadata))
    volumes.push(await openVolume(member, metadata, volume, context));
  return volumes;
}

export const setsAmong = eachAlone(open);
