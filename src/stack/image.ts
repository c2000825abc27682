import type { Disk } from '../disk/disk.js';
import { chainOf } from './chain.js';
import { openLayer, typed } from './layer.js';
import { Session, type OpenOptions } from './session.js';

/** An image with its chain, as one disk. */
export interface OpenImage extends Disk {
  /** Top first. */
  readonly chain: { location: string; format: string; size: number }[];
}

/** Opens any image for reading. */
export function openImage(name: string, options: OpenOptions = {}): Promise<OpenImage> {
  const session = new Session(options);
  return session.guard(async () => {
    const top = await openLayer(session, typed(session, name, options.format));
    return {
      size: top.disk.size,
      chain: chainOf(top).map(({ label, format, disk }) => ({ location: label, format, size: disk.size })),
      read: (into, offset) => top.disk.read(into, offset),
      extents: (offset, length) => top.disk.extents(offset, length),
      close: () => session.close(),
    };
  });
}
