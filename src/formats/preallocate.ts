// Space that a new image takes before there is data for it.
import type { ResizableDisk } from '../disk/disk.js';
import { writeZeros } from '../disk/io.js';

/** qemu-img's words. `metadata` makes tables, but leaves the file sparse. */
export const PREALLOCATIONS = { off: 'off', metadata: 'metadata', falloc: 'falloc', full: 'full' } as const;
export type Preallocation = keyof typeof PREALLOCATIONS;

export interface AllocatingDisk extends ResizableDisk {
  /** Reserves space without writing it. False where the system cannot. */
  allocate?(offset: number, length: number): Promise<boolean>;
}

/** The range holds nothing yet, and reads as zeros afterwards too. */
export async function preallocate(
  file: AllocatingDisk,
  mode: Preallocation,
  offset: number,
  length: number,
): Promise<void> {
  if (length <= 0 || mode === 'off' || mode === 'metadata') return;
  if (mode === 'full' || !(await file.allocate?.(offset, length))) await writeZeros(file, offset, length);
}
