// BitLocker, from Vista on, and BitLocker To Go.
import { guidText } from '../../base/guid.js';
import { hasMagic } from '../../disk/sample.js';
import { eachAlone, type Member, type Obstacle, type Volume, type VolumeContext } from '../system.js';
import { windowsTimeText } from '../windows-time.js';
import { BOOT, readMetadata, ROLE, SIGNATURE, TYPE, type Metadata } from './metadata.js';
import { methodName } from './methods.js';
import { describeProtector, keysThatOpen, protectorsOf, tryClearKey, tryKey } from './protectors.js';
import { isWhollyEncrypted, isWhollyPlain } from './sectors.js';
import { openVolume } from './volume.js';

const isDecrypted = ({ copies }: Metadata): boolean => copies.every(isWhollyPlain);

function describe(metadata: Metadata): string {
  const name = hasMagic(BOOT.read(metadata.boot).maker, SIGNATURE) ? 'BitLocker' : 'BitLocker To Go';
  if (isDecrypted(metadata)) return `${name}, not encrypted`;
  const extent = metadata.mapOffsets ? 'used space only' : !isWhollyEncrypted(metadata) && 'partly encrypted';
  return [name, methodName(metadata.method), extent].filter(Boolean).join(', ');
}

function factsOf(metadata: Metadata): [string, string][] {
  const label = metadata.entries.find(({ role, type }) => role === ROLE.description && type === TYPE.text);
  const facts: [string, string][] = [
    ['GUID', guidText(metadata.guid)],
    ['description', label?.data.toString('utf16le').split('\0')[0] ?? ''],
    ['created', windowsTimeText(metadata.created)],
    ['protectors', protectorsOf(metadata).map(describeProtector).join(', ')],
  ];
  return facts.filter(([, value]) => value);
}

function whyLocked(metadata: Metadata): Obstacle {
  const keys = keysThatOpen(protectorsOf(metadata));
  if (keys.length > 0) return { state: 'locked', reason: `give --key-file with ${keys.join(', or ')}` };
  return {
    state: 'unsupported',
    reason: 'it has no password, recovery password or key file, so only Windows opens it',
  };
}

async function open(member: Member, { keys, signal }: VolumeContext): Promise<Volume[]> {
  const metadata = await readMetadata(member.disk);
  const common = {
    name: 'bitlocker',
    isRelative: true,
    aliases: [guidText(metadata.guid)],
    description: describe(metadata),
    members: [member],
    sectorSize: metadata.sectorSize,
    facts: factsOf(metadata),
  };
  // The user's keys come before a clear key, so that one which fits does not count as unused.
  const key =
    (await keys.unlock(`${member.name} (BitLocker)`, (given) => tryKey(metadata, given, signal))) ??
    tryClearKey(metadata);
  if (!key && !isDecrypted(metadata)) return [{ ...common, obstacle: whyLocked(metadata) }];
  return [{ ...common, ...(await openVolume(member.disk, metadata, key)), decrypted: key !== undefined }];
}

export const setsAmong = eachAlone(open);
