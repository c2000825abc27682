// Fillers spare a remote disk the downloads of a discard. VirtualBox frees a block by copying the file's last block over
// it, and we can refuse neither the read nor its right bytes. So the map has more entries than the disk has blocks, and
// the last slots hold the extra blocks, which are zeros that no guest sees. With one filler for each block, the last
// slot always holds a filler or a block that was written anew, and never one that is still on the server.
import { BLOCK_SIZE, ENTRY_SIZE, MAX_QEMU_BLOCKS, type Plan } from '../../../formats/vdi/layout.js';

export function fillersFor({ blocks, mapOffset, dataOffset }: Plan): number {
  // Users may count on data that starts at 1 MiB, so such a map must not outgrow its room.
  const most = dataOffset === BLOCK_SIZE ? (dataOffset - mapOffset) / ENTRY_SIZE : MAX_QEMU_BLOCKS;
  return Math.min(blocks, most - blocks);
}
