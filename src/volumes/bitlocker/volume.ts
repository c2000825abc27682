// The volume as Windows shows it: with its own first sectors back in place, and zeros where BitLocker's metadata is.
import { throwIfServerFailed } from '../../base/error.js';
import { alignDown, formatSize, KiB, SECTOR } from '../../base/units.js';
import { fromBytes, slice, zeros } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { patched, withoutEnd, type Patch } from '../patched.js';
import { MICROSOFT_PROBES } from '../probe/microsoft.js';
import { BOOT, SIGNATURE, VISTA, type Metadata } from './metadata.js';
import { decrypted } from './methods.js';
import type { VolumeKey } from './protectors.js';
import { isWhollyEncrypted, sectorsByMap, sectorsByMark } from './sectors.js';

const VISTA_PLAIN_START = 8 * KiB;

function fileSystemSize(boot: Buffer): number {
  const size = MICROSOFT_PROBES.map((probe) => probe(boot)).find(Boolean)?.size ?? 0;
  return Number.isSafeInteger(size) ? size : 0;
}

/** Vista leaves the first sectors plain, and changes two fields in the boot sector and in its copy at the end. */
async function vistaPatches(plain: Disk, { boot, sectorSize, movedTo }: Metadata): Promise<Patch[]> {
  const restored = (sector: Buffer): Buffer =>
    BOOT.write(Buffer.from(sector), { maker: Buffer.from('NTFS    '), cluster: BigInt(movedTo) });
  const patches = [
    { offset: 0, disk: fromBytes(restored(boot)) },
    { offset: SECTOR, disk: slice(plain, SECTOR, VISTA_PLAIN_START - SECTOR) },
  ];
  const offset = fileSystemSize(restored(boot)) - sectorSize;
  const last = await readBytes(plain, offset, sectorSize, 'the last sector').catch(throwIfServerFailed);
  if (!last || !hasMagic(last, SIGNATURE, BOOT.offsetOf('maker'))) return patches;
  return [...patches, { offset, disk: fromBytes(restored(last)) }];
}

/** There is no key while encryption has not begun, or after it was undone. */
export async function openVolume(
  stored: Disk,
  metadata: Metadata,
  key: VolumeKey | undefined,
): Promise<{ disk: Disk; gaps?: string }> {
  const { sectorSize, movedTo, movedSectors, offsets, copySize } = metadata;
  const plain = withoutEnd(stored);
  const clear = key ? decrypted(plain, key, sectorSize) : plain;
  const sectors = await (key && metadata.mapOffsets ? sectorsByMap : sectorsByMark)(plain, clear, metadata);
  const moved = movedSectors * sectorSize;
  const patches =
    metadata.version === VISTA
      ? await vistaPatches(plain, metadata)
      : [
          { offset: 0, disk: slice(sectors.disk, movedTo, moved) },
          { offset: movedTo, disk: zeros(moved) },
        ];
  const whole = patched(sectors.disk, [
    ...patches,
    ...offsets.map((offset) => ({ offset, disk: zeros(copySize) })),
    ...sectors.reserved.map(({ offset, length }) => ({ offset, disk: zeros(length) })),
  ]);
  const size = Math.max(
    (isWhollyEncrypted(metadata) && metadata.encryptedUpTo) || alignDown(stored.size, sectorSize),
    fileSystemSize(await readBytes(whole, 0, SECTOR, 'the boot sector')),
  );
  const cut =
    size > stored.size && `its last ${formatSize(size - stored.size)} lie past the end of what holds it`;
  const gaps = [sectors.gapsUpTo(size), cut].filter(Boolean).join('; ');
  return { disk: slice(whole, 0, size), gaps: gaps || undefined };
}
