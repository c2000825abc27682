// MBR and GPT as they lie on disk.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

/** Usually 16 KiB. */
export const MAX_GPT_TABLE = 4 * MiB;

export const BOOT_SECTOR = struct('LE', { entries: [446, 64], signature: [510, 'u16'] });
export const BOOT_SIGNATURE = 0xaa55;

export const MBR_ENTRY = struct('LE', {
  status: [0, 'u8'],
  firstChs: [1, 3],
  type: [4, 'u8'],
  lastChs: [5, 3],
  start: [8, 'u32'],
  sectors: [12, 'u32'],
});
export const MBR_ACTIVE = 0x80;
export const MBR_PROTECTIVE = 0xee;
export const MBR_LDM = 0x42;
export const MBR_EXTENDED = [0x05, 0x0f, 0x85];
export const MBR_BSD = [0xa5, 0xa6, 0xa9];
/** The first is Linux swap's type too. */
export const MBR_SOLARIS = [0x82, 0xbf];
export const FIRST_LOGICAL = 5;

export const MBR_TYPES: Record<number, string> = {
  0x01: 'FAT12',
  0x04: 'FAT16',
  0x06: 'FAT16',
  0x07: 'NTFS or exFAT',
  0x0b: 'FAT32',
  0x0c: 'FAT32',
  0x0e: 'FAT16',
  0x27: 'Windows recovery',
  0x42: 'Windows dynamic disk',
  0x82: 'Linux swap',
  0x83: 'Linux',
  0x8e: 'Linux LVM',
  0xa5: 'FreeBSD',
  0xa6: 'OpenBSD',
  0xa9: 'NetBSD',
  0xaf: 'HFS+',
  0xbf: 'Solaris',
  0xee: 'GPT protective',
  0xef: 'EFI system',
  0xfd: 'Linux RAID',
};

export const GPT_MAGIC = 'EFI PART';
export const GPT_HEADER = struct('LE', {
  magic: [0, 8],
  headerSize: [12, 'u32'],
  headerCrc: [16, 'u32'],
  ownSector: [24, 'big'],
  otherSector: [32, 'big'],
  tableSector: [72, 'big'],
  entryCount: [80, 'u32'],
  entrySize: [84, 'u32'],
  tableCrc: [88, 'u32'],
});

export const GPT_ENTRY = struct('LE', {
  type: [0, 16],
  first: [32, 'big'],
  last: [40, 'big'],
  name: [56, 72],
});

export const GPT_LDM_METADATA = '5808c8aa-7e8f-42e0-85d2-e1e90434cfb3';
export const GPT_TYPES: Record<string, string> = {
  [GPT_LDM_METADATA]: 'Windows dynamic disk metadata',
  'af9b60a0-1431-4f62-bc68-3311714a69ad': 'Windows dynamic disk',
  'c12a7328-f81f-11d2-ba4b-00a0c93ec93b': 'EFI system',
  '21686148-6449-6e6f-744e-656564454649': 'BIOS boot',
  'e3c9e316-0b5c-4db8-817d-f92df00215ae': 'Microsoft reserved',
  'ebd0a0a2-b9e5-4433-87c0-68b6b72699c7': 'Microsoft basic data',
  'de94bba4-06d1-4d40-a16a-bfd50179d6ac': 'Windows recovery',
  '0fc63daf-8483-4772-8e79-3d69d8477de4': 'Linux',
  '4f68bce3-e8cd-4db1-96e7-fbcaf984b709': 'Linux root',
  '0657fd6d-a4ab-43c4-84e5-0933c84b4f4f': 'Linux swap',
  'e6d6d379-f507-44c2-a23c-238f2a3df928': 'Linux LVM',
  'a19d880f-05fc-4d3b-a006-743f0f84911e': 'Linux RAID',
  '933ac7e1-2eb4-4f13-b844-0e14e2aef915': 'Linux home',
  'bc13c2ff-59e6-4262-a352-b275fd6f7172': 'Linux boot',
  'ca7d7ccb-63ed-4c53-861c-1742536059cc': 'Linux LUKS',
  '83bd6b9d-7f41-11dc-be0b-001560b84f0f': 'FreeBSD boot',
  '516e7cb5-6ecf-11d6-8ff8-00022d09712b': 'FreeBSD swap',
  '516e7cb6-6ecf-11d6-8ff8-00022d09712b': 'FreeBSD UFS',
  '516e7cba-6ecf-11d6-8ff8-00022d09712b': 'FreeBSD ZFS',
  '426f6f74-0000-11aa-aa11-00306543ecac': 'Apple boot',
  '48465300-0000-11aa-aa11-00306543ecac': 'HFS+',
  '7c3457ef-0000-11aa-aa11-00306543ecac': 'APFS',
};
