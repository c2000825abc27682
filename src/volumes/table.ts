// The volume systems. Each loads when a member bears its signature.
import type { Contents } from './partitions/contents.js';
import { GPT_LDM_METADATA, MBR_LDM } from './partitions/layout.js';
import type { VolumeSystem } from './system.js';

export interface SystemEntry {
  /** As JSON names it. */
  name: string;
  /** A member may bear several systems. One with RAID metadata at its end shows nothing else. */
  bears(contents: Contents): boolean;
  load(): Promise<VolumeSystem>;
}

/** `type` is that of a signature in probe/. */
const holding =
  (type: string) =>
  ({ volume }: Contents): boolean =>
    volume?.type === type;

const isDynamicDisk = ({ partitions }: Contents): boolean =>
  partitions.some(({ type }) => type === MBR_LDM || type === GPT_LDM_METADATA);

/** Sets that are incomplete are opened in this order, so what usually lies lower comes first. */
export const SYSTEMS: SystemEntry[] = [
  { name: 'partition', bears: ({ table }) => !!table, load: () => import('./partitions/system.js') },
  { name: 'luks', bears: holding('crypto_LUKS'), load: () => import('./luks/index.js') },
  { name: 'md', bears: holding('linux_raid_member'), load: () => import('./md/index.js') },
  { name: 'ldm', bears: isDynamicDisk, load: () => import('./ldm/index.js') },
  { name: 'lvm', bears: holding('LVM2_member'), load: () => import('./lvm/index.js') },
  { name: 'bitlocker', bears: holding('BitLocker'), load: () => import('./bitlocker/index.js') },
  { name: 'corestorage', bears: holding('cs_fvault2'), load: () => import('./corestorage/index.js') },
  { name: 'vss', bears: holding('ntfs'), load: () => import('./vss/index.js') },
];
