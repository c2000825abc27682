// Partitions as volumes.
import { concat, readOnly, slice } from '../../disk/compose.js';
import { gap } from '../gap.js';
import { surveyOf } from '../survey.js';
import { eachAlone, type Member, type Volume } from '../system.js';
import { overhangOf } from './contents.js';

async function partitionsOf(member: Member): Promise<Volume[]> {
  const { table, partitions, truncation } = await surveyOf(member);
  return partitions.map((partition) => {
    const { number, offset, length, description, uncutLength, volume } = partition;
    const present = slice(readOnly(member.disk), offset, length);
    const overhang = overhangOf(partition);
    const cut = truncation ? uncutLength : undefined;
    const size = Math.min(Math.max(cut ?? length, overhang ? volume!.size! : 0), Number.MAX_SAFE_INTEGER);
    const gaps = cut ? `the disk ends after ${length} of the partition's ${cut} bytes` : overhang;
    return {
      ...{ name: `p${number}`, isRelative: true, description, members: [member], gaps },
      isFlat: offset === 0,
      sectorSize: table!.sectorSize,
      facts: [['Offset', `${offset}`]],
      disk: gaps ? concat([present, gap(size - length, gaps)]) : present,
    };
  });
}

export const setsAmong = eachAlone(partitionsOf);
