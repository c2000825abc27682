// A DMG stores a checksum of each data fork, one of each block table's sectors, and one of those checksums.
import { fromBytes } from '../../disk/compose.js';
import type { Range } from '../../disk/salvage.js';
import type { RangeChecksum } from '../../disk/checksums.js';
import type { Opener } from '../format.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import type { BlockTable } from './block-table.js';
import { CHECKSUM, CHECKSUM_TYPES, NO_CHECKSUM, TYPE } from './layout.js';
import { dataForkOf, type Segment } from './segments.js';

function* checkedRanges(table: BlockTable): Iterable<Range> {
  for (let index = 0; index < table.count; index++) {
    const chunk = table.chunk(index);
    if (chunk.type !== TYPE.ignored) yield chunk;
  }
}

export function checksumsOf(opener: Opener, segments: Segment[], tables: BlockTable[]): RangeChecksum[] {
  /** The checksum in a field, or none. */
  function storedIn(name: string, field: Buffer): RangeChecksum[] {
    const { type, value } = CHECKSUM.read(field);
    const kind = CHECKSUM_TYPES[type];
    if (kind) return [{ name, algorithm: kind.algorithm, stored: value.toString('hex', 0, kind.length) }];
    if (type !== NO_CHECKSUM) noteDoubt(opener, `a checksum of the unknown type ${type} is not checked`);
    return [];
  }

  const ofForks = segments.flatMap((segment) =>
    storedIn(
      segments.length > 1 ? `data fork of ${segment.name}` : 'data fork',
      segment.trailer.dataChecksum,
    ).map((checksum) => ({ ...checksum, source: dataForkOf(segment) })),
  );
  const ofTables = tables.flatMap((table, index) =>
    storedIn(`block table ${index}${table.name ? `, ${table.name}` : ''}`, table.checksum).map(
      (checksum) => ({
        ...checksum,
        ranges: () => checkedRanges(table),
      }),
    ),
  );
  const master = storedIn('master checksum', segments[0]!.trailer.masterChecksum).flatMap((checksum) => {
    const covered = ofTables.filter(({ algorithm }) => algorithm === checksum.algorithm);
    const source = fromBytes(Buffer.from(covered.map(({ stored }) => stored).join(''), 'hex'));
    return covered.length > 0 ? { ...checksum, source } : [];
  });
  return [...ofForks, ...ofTables, ...master];
}
