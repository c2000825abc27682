// LUKS 1 and 2. A header that is a file of its own is detached, or is a backup of one.
import { throwIfServerFailed } from '../../base/error.js';
import { onceEach } from '../../base/memo.js';
import { alignDown, KiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { isNoise } from '../../disk/noise.js';
import type { Member, Obstacle, Volume, VolumeContext, VolumeSet } from '../system.js';
import type { LuksHeader } from './header.js';
import { checkAlgorithms, volumeKey } from './key-slots.js';
import { decrypted, luksFacts, overlapsData, presentSize, readLuksHeader } from './volume.js';

/** Every kind of content shows within this many bytes of a volume's start or end. */
const TELLING = 128 * KiB;

interface LuksMember {
  member: Member;
  header: LuksHeader;
  /** Once it has been derived, which is slow. */
  key?: Buffer;
}

const headed = onceEach(async (member: Member): Promise<LuksMember> => ({
  member,
  header: await readLuksHeader(member.disk),
}));

const isDetached = ({ member, header }: LuksMember): boolean =>
  overlapsData(header) || presentSize(header, member.disk) === 0;

function volumeOf(header: LuksHeader, members: Member[]): Omit<Volume, 'disk'> {
  const { version, uuid, label, sectorSize } = header;
  const aliases = label ? [uuid, label] : [uuid];
  return {
    name: `luks-${uuid}`,
    aliases,
    description: `LUKS${version}`,
    members,
    sectorSize,
    facts: luksFacts(header),
  };
}

function obstacleOf({ slots }: LuksHeader): Obstacle {
  return slots.length > 0
    ? { state: 'locked', reason: 'give its passphrase or key file with --key-file' }
    : { state: 'locked', reason: 'all its key slots are erased; add a backup of its header with --with' };
}

/** `all` are headers of one volume, of which any may know the passphrase. */
async function unlock(
  all: LuksMember[],
  place: Member,
  { keys, signal }: VolumeContext,
): Promise<LuksMember | undefined> {
  for (const { header } of all) checkAlgorithms(header, place.disk.size);
  if (all.every(({ header }) => header.slots.length === 0)) return undefined;
  const found = await keys.unlock(place.name, async (given) => {
    for (const one of all) {
      const key = await volumeKey(one.member.disk, one.header, given, signal);
      if (key) return { one, key };
    }
    return undefined;
  });
  return found && Object.assign(found.one, { key: found.key });
}

async function openAttached(
  own: LuksMember,
  backups: LuksMember[],
  context: VolumeContext,
): Promise<Volume[]> {
  const { member, header } = own;
  const volume = volumeOf(header, [member]);
  const opened = await unlock([own, ...backups], member, context);
  if (!opened) return [{ ...volume, size: presentSize(header, member.disk), obstacle: obstacleOf(header) }];
  // A reencryption keeps the UUID, and leaves an older backup with a key that is no longer the data's.
  const clear = decrypted(opened.header, opened.key!, member.disk);
  const isCurrent =
    opened.header.digest.value.equals(header.digest.value) || !(await endsAreNoise(clear.disk));
  const reason = `the header in ${opened.member.name} holds another key than the volume has`;
  return [
    isCurrent
      ? { ...volume, ...clear, decrypted: true }
      : { ...volume, obstacle: { state: 'damaged', reason } },
  ];
}

/** What cannot be read proves nothing, so it counts as noise. */
async function endsAreNoise(disk: Disk): Promise<boolean> {
  const length = Math.min(TELLING, disk.size);
  for (const offset of [0, alignDown(disk.size - length, 4 * KiB)]) {
    const bytes = await readBytes(disk, offset, length, 'its data').catch(throwIfServerFailed);
    if (bytes && !isNoise(bytes)) return false;
  }
  return true;
}

/** Nothing in the data names its header. But a wrong key gives only noise, so anything else proves the pair. */
async function openDetached(own: LuksMember, context: VolumeContext): Promise<Volume[]> {
  const { member, header } = own;
  const missing = (reason: string): Volume[] => [
    { ...volumeOf(header, [member]), obstacle: { state: 'missing', reason } },
  ];
  const candidates = context.blanks.filter(({ disk }) => presentSize(header, disk) > 0);
  if (candidates.length === 0)
    return missing('this header has no data after it; add the disk of its data with --with');
  if (!own.key && !(await unlock([own], member, context)))
    return [{ ...volumeOf(header, [member]), obstacle: obstacleOf(header) }];
  const pairs = candidates.map((data) => ({
    ...volumeOf(header, [data, member]),
    ...decrypted(header, own.key!, data.disk),
    decrypted: true,
  }));
  const proved = [];
  for (const pair of pairs) if (!(await endsAreNoise(pair.disk))) proved.push(pair);
  if (proved.length > 0) return proved;
  // A user who names just these two has said that they are a pair.
  const { disks } = context;
  if (disks.length === 2 && disks.includes(member) && disks.includes(candidates[0]!)) return pairs;
  return missing(
    'nothing here decrypts with this header to more than noise; name only the header and the disk of its data',
  );
}

export async function setsAmong(members: Member[]): Promise<VolumeSet[]> {
  const all: LuksMember[] = [];
  for (const member of members) all.push(await headed(member));
  const [detached, attached] = [all.filter(isDetached), all.filter((one) => !isDetached(one))];
  const isBackupOf = (own: LuksMember, other: LuksMember): boolean => own.header.uuid === other.header.uuid;
  return [
    ...attached.map((own): VolumeSet => {
      const backups = detached.filter((other) => isBackupOf(own, other));
      const open: VolumeSet['open'] = (context) => openAttached(own, backups, context);
      return { members: [own, ...backups].map(({ member }) => member), complete: true, open };
    }),
    ...detached
      .filter((other) => !attached.some((own) => isBackupOf(own, other)))
      .map((own): VolumeSet => ({
        members: [own.member],
        complete: false,
        open: (context) => openDetached(own, context),
      })),
  ];
}
