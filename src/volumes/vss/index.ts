// The shadow copies of an NTFS volume, numbered from the oldest.
import { damaged, throwIfServerFailed, unsupported } from '../../base/error.js';
import { formatSize } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { withoutEnd } from '../patched.js';
import {
  eachAlone,
  obstacleFrom,
  type Member,
  type Obstacle,
  type Volume,
  type VolumeContext,
} from '../system.js';
import { windowsTimeText } from '../windows-time.js';
import { BLOCK, readCatalog, readIdentity, type ShadowCopy } from './catalog.js';
import { rolledBack, withoutFree, withOverlays } from './copy.js';
import { MAX_BLOCKS, MAX_DESCRIPTORS, readFreeBlocks, readStore } from './store.js';

async function open(member: Member, { signal }: VolumeContext): Promise<Volume[]> {
  const copies = await readCatalog(member.disk, signal);
  const volume = withoutEnd(member.disk);
  let newer = volume;
  let room = MAX_DESCRIPTORS;

  async function openNext({
    size,
    store: places,
  }: ShadowCopy): Promise<{ disk: Disk; gaps?: string } & Pick<Volume, 'aliases' | 'facts'>> {
    if (!places) throw unsupported('its store is on another volume');
    if (size > MAX_BLOCKS * BLOCK) throw damaged('its size is impossibly large');
    const { id, setId, machine } = await readIdentity(member.disk, places, signal);
    const store = await readStore(member.disk, places, room, signal);
    room -= store.descriptors;
    const below =
      newer === volume
        ? withoutFree(volume, await readFreeBlocks(member.disk, places, signal), store)
        : newer;
    newer = rolledBack(newer, store, volume);
    const lacking = size - member.disk.size;
    return {
      disk: slice(withOverlays(rolledBack(below, store, volume), store, volume), 0, size),
      gaps:
        lacking > 0
          ? `what it has not stored of its last ${formatSize(lacking)} lies past the volume's end`
          : undefined,
      aliases: [id],
      facts: [
        ['ID', id],
        ['set', setId],
        ['machine', machine],
      ],
    };
  }

  const volumes: Volume[] = [];
  let lostBase: Obstacle | undefined;
  for (const [index, copy] of [...copies.entries()].reverse()) {
    const [name, time] = [`vss${index + 1}`, windowsTimeText(copy.created)];
    const description = `shadow copy of ${time.replace(/T(.*)\..*/, ' $1 UTC')}`;
    const facts: Volume['facts'] = [['created', time]];
    const common = { name, isRelative: true, isFlat: true, description, members: [member], facts };
    if (lostBase) {
      volumes.unshift({ ...common, size: copy.size, obstacle: lostBase });
      continue;
    }
    try {
      const opened = await openNext(copy);
      volumes.unshift({ ...common, ...opened, facts: [...facts, ...opened.facts!] });
    } catch (error) {
      signal.throwIfAborted();
      throwIfServerFailed(error);
      const obstacle = obstacleFrom(error);
      volumes.unshift({ ...common, size: copy.size, obstacle });
      lostBase = { ...obstacle, reason: `it builds on ${name}, which cannot be read` };
    }
  }
  return volumes;
}

export const setsAmong = eachAlone(open);
