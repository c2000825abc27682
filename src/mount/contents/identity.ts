// What a mount remembers from one time to the next: the disk's UUID, and a hypervisor's changes to the container.
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import type { Log } from '../../disk/report.js';
import type { OverlayState } from '../../formats/format.js';
import { HeaderFullError } from '../../formats/qcow2/metadata/header-store.js';
import { FileDisk } from '../../sources/file/file.js';
import { recordBase } from '../../stack/overlay/base.js';
import type { OpenLayer } from '../../stack/chain.js';
import type { ContainerStore } from '../../views/view.js';
import type { MountRequest } from '../request/options.js';

/** A name-based UUID. Hypervisors have these registered, so the recipe must never change. */
function uuidFrom(...parts: unknown[]): string {
  const hex = createHash('sha256').update(JSON.stringify(parts)).digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-4$3-8$4-$5');
}

/**
 * For an image that stores none: made from where the image is, so that it is the same at every mount.
 * An overlay's birth counts too, as a new one may take the place of an old one that lives on elsewhere.
 */
function derivedUuid(layer: OpenLayer, { image, options }: MountRequest): string {
  const { location, file, parent, label } = layer;
  let place = label;
  try {
    if (location.kind === 'file') place = realpathSync(location.path);
  } catch {
    // A new overlay has no name yet.
  }
  const birth = parent && file instanceof FileDisk ? [file.stats.ino, file.stats.birthtimeMs] : [];
  const cut = typeof image === 'string' ? [] : [image.morph, image.offset, image.sizeLimit].filter(Boolean);
  return uuidFrom(place, ...birth, ...cut, ...[options.snapshot, options.disk].filter(Boolean));
}

export interface MountState {
  uuid: string;
  store: ContainerStore;
  /** Stores the UUID, where the image has a place for it. */
  save(): Promise<void>;
}

export function mountState(layer: OpenLayer, request: MountRequest, log: Log): MountState {
  const { options, mountpoint } = request;
  const own = options.ephemeral ? layer.parent! : layer;
  const known =
    own.state?.uuid?.match(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/)?.[0] ?? derivedUuid(own, request);
  const uuid = options.uuid?.toLowerCase() ?? (options.ephemeral ? uuidFrom(known, mountpoint) : known);
  const containers = { ...layer.state?.containers };
  let warned = false;

  async function keep(changes: OverlayState): Promise<void> {
    try {
      await layer.keepState?.(changes);
    } catch (error) {
      if (!(error instanceof HeaderFullError)) throw error;
      const message = `${layer.label} has clusters too small to keep the disk's UUID and container changes past this mount`;
      if (!warned) log.warn({}, message);
      warned = true;
    }
  }

  return {
    uuid,
    // An xmount cache has a UUID of xmount's making for each view, so it gets one only when asked.
    save: async () =>
      layer.state?.uuid !== uuid && (layer.format === 'qcow2' || options.uuid) ? keep({ uuid }) : undefined,
    store: {
      get: (key) =>
        typeof containers[key] === 'string' ? Buffer.from(containers[key], 'base64') : undefined,
      set(key, value) {
        containers[key] = value.toString('base64');
        return keep({ containers });
      },
    },
  };
}

/** Has an overlay remember its base as that is now. */
export async function acceptBase(layer: OpenLayer): Promise<void> {
  const { parent, backing, location, state } = layer;
  if (!parent || !backing || !state?.base || location.kind !== 'file') return;
  const { base } = (await recordBase(location.path, parent, { name: backing.name })).state;
  await layer.keepState?.({ base });
}
