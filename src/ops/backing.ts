// A base that the user names for an overlay, as with qemu-img's -b and -F.
import { resolve } from 'node:path';
import { misuse } from '../disk/error.js';
import { formatNamed } from '../formats/table.js';
import type { ImageOptions } from '../options/image.js';
import { recordBase, type BaseRecord } from '../stack/overlay/base.js';
import type { OpenLayer } from '../stack/chain.js';
import { openLayer, namedTarget } from '../stack/open/layer.js';
import type { Session } from '../stack/session.js';

export interface Backing {
  /** Stored as typed. A relative path counts from the overlay's folder. */
  name: string;
  /** Probed if absent. */
  format?: string;
}

/** Opens the base, and tells what the overlay at `overlayPath` has to store of it. */
export async function openBacking(
  session: Session,
  overlayPath: string,
  { name, format }: Backing,
  options: ImageOptions = {},
): Promise<BaseRecord & { layer: OpenLayer }> {
  if (options.disk !== undefined) throw misuse('an overlay cannot record --disk; convert that disk first');
  const path = resolve(overlayPath);
  const layer = await openLayer(
    session,
    namedTarget(session, name, { ...options, format }, { kind: 'file', path }),
  );
  return { layer, ...(await recordBase(path, layer, { name })) };
}

/** What to store of a base that is taken on trust, unopened. */
export function uncheckedBacking({ name, format }: Backing): Backing {
  return { name, format: format && (formatNamed(format)?.qemu ?? format) };
}
