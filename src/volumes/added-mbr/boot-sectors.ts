// The fields in which a volume's boot sectors say where the volume lies. Its boot code reads the disk by them.
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { FAT_BOOT, FAT_JUMPS } from '../unallocated/layout.js';
import type { Layout } from './layout.js';

const FIRST_HARD_DISK = 0x80;
const MAKER_AT = 3;

export const PARAMETERS = struct('LE', {
  sectors: [24, 'u16'],
  heads: [26, 'u16'],
  hidden: [28, 'u32'],
  drive: [36, 'u8'],
  signature: [38, 'u8'],
  ntfsCopy: [40, 'big'],
  fat32Copy: [50, 'u16'],
  fat32Drive: [64, 'u8'],
});
/** They say that the parameters go on, as they do from DOS 4 and OS/2 1.2. The last is NTFS's. */
const LONG_PARAMETERS = [0x28, 0x29, 0x80];

const EXFAT = struct('LE', { offset: [64, 'big'], drive: [111, 'u8'] });
/** Eleven, and one that repeats their checksum. */
export const EXFAT_BOOT_SECTORS = 12;
const EXFAT_CHECKSUM_AT = (EXFAT_BOOT_SECTORS - 1) * SECTOR;
/** The flags and the share in use, which change without the checksum. */
const EXFAT_UNSUMMED = [106, 107, 112];

/** A number of `length` bytes, and what it must be. */
type Field = [at: number, length: number, value: number];

function exfatChecksums(boot: Buffer): Buffer {
  let sum = 0;
  for (let at = 0; at < EXFAT_CHECKSUM_AT; at++)
    if (!EXFAT_UNSUMMED.includes(at)) sum = (((sum << 31) | (sum >>> 1)) + boot[at]!) >>> 0;
  return Buffer.alloc(SECTOR, bytesOf(sum, 4));
}

function bytesOf(value: number, length: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes.subarray(0, length);
}

const isExfat = (boot: Buffer): boolean => hasMagic(boot, 'EXFAT   ', MAKER_AT);

/** None if these are no boot sectors. No field bears on which fields there are. */
function fieldsIn(boot: Buffer, { start, heads, sectors }: Layout): Field[] {
  if (isExfat(boot)) {
    const isWhole =
      boot.length === EXFAT_BOOT_SECTORS * SECTOR && exfatChecksums(boot).equals(boot.subarray(-SECTOR));
    if (!isWhole) return [];
    return [
      [EXFAT.offsetOf('offset'), 8, start],
      [EXFAT.offsetOf('drive'), 1, FIRST_HARD_DISK],
    ];
  }
  const { jump, sectorSize, sectors16, fatSectors16, fats } = FAT_BOOT.read(boot);
  if (!FAT_JUMPS.includes(jump) || sectorSize !== SECTOR) return [];
  const isFat32 = fats > 0 && fatSectors16 === 0;
  const isLong = isFat32 || LONG_PARAMETERS.includes(PARAMETERS.read(boot).signature);
  const at = PARAMETERS.offsetOf;
  const fields: Field[] = [
    [at('sectors'), 2, sectors],
    [at('heads'), 2, heads],
    // Before DOS 3.31 the count has two bytes, and code may follow them.
    [at('hidden'), isLong || sectors16 === 0 ? 4 : 2, start],
  ];
  return isLong ? [...fields, [at(isFat32 ? 'fat32Drive' : 'drive'), 1, FIRST_HARD_DISK]] : fields;
}

function withFields(boot: Buffer, fields: Field[], bytesFor: (field: Field) => Buffer): Buffer {
  const changed = Buffer.from(boot);
  for (const field of fields) bytesFor(field).copy(changed, field[0]);
  if (fields.length > 0 && isExfat(boot)) exfatChecksums(changed).copy(changed, EXFAT_CHECKSUM_AT);
  return changed;
}

/** The boot sectors as they must be in the disk. Anything else stays as it is. */
export function mended(boot: Buffer, layout: Layout): Buffer {
  return withFields(boot, fieldsIn(boot, layout), ([, length, value]) => bytesOf(value, length));
}

/** The boot sectors with the values that `old` has, if those are boot sectors of the same kind. */
export function unmended(boot: Buffer, old: Buffer, layout: Layout): Buffer {
  const fields = fieldsIn(boot, layout);
  const isAlike = fields.join() === fieldsIn(old, layout).join();
  return withFields(boot, isAlike ? fields : [], ([at, length]) => old.subarray(at, at + length));
}
