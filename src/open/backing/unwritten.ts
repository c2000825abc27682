// A qcow2's file changes with its name for its base, its snapshots and its UUID, though its disk does not. That must
// not look like a write to the overlays above it, or to a hypervisor. So the image notes the size and time that
// it is to count as having, for as long as its file has the time `until`. Any write, by any program, ends that.
import { HeaderFullError } from '../../formats/qcow2/metadata/header-store.js';
import { withState } from '../../formats/qcow2/metadata/state.js';
import type { WritableFile } from '../../sources/file/writable-file.js';
import type { FileFacts } from '../chain.js';
import type { UpdateHeader } from './store-record.js';

/** The kernel's clock for files lags by up to 10 ms, and a later write must not get the same time. */
const CLOCK_LAG_MS = 20;

/**
 * Call this after the last change to the file. `holds` is asked at the last moment, where writes may come at any time.
 * If the note cannot be made, the image counts as written, which is never wrong. Returns whether it was stored.
 */
export async function noteUnwritten(
  file: WritableFile,
  update: UpdateHeader,
  { size, modified }: FileFacts,
  holds = (): boolean => true,
): Promise<boolean> {
  if (modified === undefined) return false;
  const until = Date.now() - CLOCK_LAG_MS;
  try {
    await update((header) => withState(header, { unwritten: { size, modified, until } }));
  } catch (error) {
    if (error instanceof HeaderFullError) return false;
    throw error;
  }
  if (holds()) file.setModified(until);
  return true;
}
