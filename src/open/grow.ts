// Makes an overlay larger as a mount starts.
import { unsupported } from '../base/error.js';
import type { ResizableDisk } from '../disk/disk.js';
import { fitTables, setSize } from '../formats/qcow2/edit/changes.js';
import { rewrite } from '../formats/qcow2/edit/rewrite.js';
import { openForChanges } from '../formats/qcow2/log/index.js';
import { hasFeature } from '../formats/qcow2/metadata/header.js';
import type { OpenLayer } from './chain.js';
import type { Session } from './session.js';
import { openQcow2Layer, qcow2At, type WritableLayer } from './writable.js';

interface Growth {
  path: string;
  /** No writer has it open. */
  file: ResizableDisk;
  parent: OpenLayer;
  size: number;
  writeback?: boolean;
}

/** Opens it for writing too. The caller must write or clear all that is added. */
export async function grownOverlay(
  session: Session,
  { path, file, parent, size, writeback }: Growth,
): Promise<WritableLayer> {
  await rewrite(file, await openForChanges(file), async (draft) => {
    const { header } = draft;
    if (hasFeature(header, 'dataFile')) throw unsupported('an image with a data file cannot grow in a mount');
    await fitTables(draft, header.size, size);
    await setSize(draft, size, header.size);
  });
  return openQcow2Layer(session, qcow2At(path), file, { writeback, parent: async () => parent });
}
