// Linux's RAID 10: each chunk has near copies on neighbouring members, and each of those has far copies further in.
import { damaged, unsupported } from '../../base/error.js';
import { pieced } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';

const FAR_IN_NEXT_ROW = 1 << 16;

export interface Raid10 {
  chunks: number;
  copies: number;
  /** The members that hold a chunk, and in which of their rows. */
  placesOf(chunk: number): { member: number; row: number }[];
}

export function raid10Of(layout: number, count: number, rowsEach: number): Raid10 {
  const [near, far] = [layout & 255, (layout >> 8) & 255];
  const copies = near * far;
  if (copies < 1 || copies > count) throw damaged(`it claims ${copies} copies on ${count} members`);
  // Far copies stay within a set of members. The last set takes those that are left over.
  const setSize = [count, Math.floor(count / far), copies][layout >>> 17] ?? 0;
  if (!setSize) throw unsupported(`it has the unknown RAID 10 layout ${layout}`);
  const lastSet = (Math.floor(count / setSize) - 1) * setSize;
  const chunks = Math.floor((Math.floor(rowsEach / far) * count) / near);
  const isOffset = (layout & FAR_IN_NEXT_ROW) !== 0;
  const stride = isOffset ? 1 : Math.floor(Math.ceil((chunks * copies) / count) / far);

  function farFrom(member: number): number {
    const next = member + near;
    if (count % setSize !== 0 && next > lastSet) return lastSet + ((next - lastSet) % (count - lastSet));
    return member - (member % setSize) + (next % setSize);
  }

  function placesOf(chunk: number): { member: number; row: number }[] {
    const places = [];
    const firstRow = Math.floor((chunk * near) / count);
    for (let slot = chunk * near; slot < (chunk + 1) * near; slot++) {
      let member = slot % count;
      let row = Math.floor(slot / count) + (isOffset ? firstRow * (far - 1) : 0);
      for (let copy = 0; copy < far; copy++, member = farFrom(member), row += stride)
        places.push({ member, row });
    }
    return places;
  }
  return { chunks, copies, placesOf };
}

/** The array as read from the first copy of each chunk that is there, from the second, and so on. */
export function copiesOf(raid: Raid10, members: (Disk | undefined)[], chunk: number, nowhere: Disk): Disk[] {
  const present = members.filter((disk) => disk !== undefined);
  return Array.from({ length: raid.copies }, (_, copy) =>
    pieced(raid.chunks * chunk, [nowhere, ...present], (offset) => {
      const skip = offset % chunk;
      const place = raid.placesOf((offset - skip) / chunk).filter(({ member }) => members[member])[copy];
      const at = (place?.row ?? 0) * chunk + skip;
      const disk = place && members[place.member]!;
      return { disk: disk && at < disk.size ? disk : nowhere, at, length: chunk - skip };
    }),
  );
}
