import { MappedDisk } from '../../disk/block-map.js';
import { isZero } from '../../disk/buffers.js';
import { damaged } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { guidText } from '../../base/guid.js';
import { blocksOf } from './blocks.js';
import { IDENTIFIER } from './layout.js';
import { logFault, replayLog } from './log.js';
import { isSectorSize, readHeader, readMetadata, readRegions } from './metadata.js';
import { openParent } from './parent.js';
import { probeVhdx } from './probe.js';

export async function open(opener: Opener): Promise<Image> {
  const { label, log } = opener;
  const head = await readBytes(opener.file, 0, IDENTIFIER.size, 'the VHDX identifier');
  if (!probeVhdx({ head })) throw damaged('this is not a VHDX image');
  const header = await readHeader(opener.file);

  // The log may change any structure but the headers, so nothing else is read before it.
  const dirty = !isZero(header.logGuid);
  const { file, entries } = dirty ? await replayLog(opener.file, header) : { file: opener.file, entries: 0 };
  const logState = entries > 0 ? `${entries} replayed in memory` : 'none';
  if (dirty) {
    const state = `it was not closed cleanly (pending log entries: ${logState})`;
    log.warn({ image: label }, `${label}: ${state}; the file is left as it is`);
  }

  const regions = await readRegions(file, header);
  if (regions.copyDamaged) noteDamage(opener, 'one copy of the region table is damaged; reading the other');
  const metadata = await readMetadata(file, regions.metadata);
  const { size, blockSize, sectorSize, physicalSectorSize, locator } = metadata;
  if (!isSectorSize(physicalSectorSize))
    noteDamage(opener, `the physical sector size ${physicalSectorSize} is not valid`);
  const blocks = blocksOf(file, regions, metadata);
  const { parent, backing } = locator ? await openParent(opener, locator, sectorSize) : {};

  const ids = { diskId: metadata.diskId, dataWriteGuid: guidText(header.dataWriteGuid) };
  const facts: Image['facts'] = [
    ['Disk ID', ids.diskId],
    ['Data write GUID', ids.dataWriteGuid],
    ['Creator', IDENTIFIER.read(head).creator.toString('utf16le').split('\0')[0]!],
    ['Physical sector size', `${physicalSectorSize} bytes`],
    ['Pending log entries', dirty ? logState : ''],
  ];
  return {
    disk: new MappedDisk({ label, size, parent: parent?.disk, salvage: salvageFor(opener), ...blocks }),
    parent,
    backing,
    variant: parent ? 'differencing' : metadata.fixed ? 'fixed' : 'dynamic',
    blockSize,
    sectorSize,
    ids,
    facts: facts.filter(([, value]) => value),
    // QEMU minds a log that it could not replay even if that is empty.
    qemuIncompatible:
      !!parent || entries > 0 || !!logFault(header) || sectorSize !== SECTOR || regions.copyDamaged,
  };
}
