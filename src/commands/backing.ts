// A base that the user names for an overlay, as with qemu-img's -b and -F.
import { resolve } from 'node:path';
import { formatNamed } from '../formats/table.js';
import type { ImageOptions } from '../options/image.js';
import { checkOverlayOn } from '../open/encryption.js';
import { driverOf } from '../open/format-names.js';
import { keepCachedBase } from '../open/backing/cached-base.js';
import {
  chosenByUser,
  OWN_FORMAT_PREFIX,
  recordOf,
  storedForm,
  type StoredRecord,
} from '../open/backing/record.js';
import type { OpenLayer } from '../open/chain.js';
import { openDisks } from '../exports/index.js';
import type { Session } from '../open/session.js';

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
): Promise<StoredRecord & { layer: OpenLayer }> {
  const path = resolve(overlayPath);
  const { top: layer } = await openDisks(session, {
    image: name,
    options: { ...options, format, volume: undefined, with: undefined },
    relativeTo: { kind: 'file', path },
  });
  checkOverlayOn(layer);
  const record = await recordOf(path, layer, { name, disk: options.disk });
  await keepCachedBase(session, record);
  return { layer, ...storedForm(record) };
}

/** The backing format for a format that the user names, where the base is not opened. */
export function backingFormatNamed(format: string): string {
  const known = formatNamed(format);
  return known ? (driverOf(known.name) ?? OWN_FORMAT_PREFIX + known.name) : format;
}

/** What to store of a base that is taken on trust, unopened. */
export async function uncheckedBacking(
  overlayPath: string,
  { name, format }: Backing,
  { disk }: ImageOptions,
): Promise<StoredRecord> {
  return storedForm(
    await chosenByUser(overlayPath, { name, format: format && backingFormatNamed(format), disk }),
  );
}
