// What a mount remembers from one time to the next: the disk's UUID, and a hypervisor's changes to the container.
import type { Log } from '../base/report.js';
import type { OverlayState } from '../formats/format.js';
import { HeaderFullError } from '../formats/qcow2/metadata/header-store.js';
import { readRecord, refreshed, storedForm } from '../open/backing/record.js';
import { uuidFrom, uuidOf } from '../open/uuid.js';
import type { OpenLayer } from '../open/chain.js';
import type { ContainerStore } from './views/view.js';
import type { DiskRequest } from './request.js';

export interface Identity {
  uuid: string;
  store: ContainerStore;
  /** Stores the UUID, where the image has a place for it. */
  save(): Promise<void>;
}

export function identityOf(layer: OpenLayer, request: DiskRequest, log: Log): Identity {
  const { image, options, place } = request;
  const own = options.ephemeral ? layer.parent! : layer;
  const cut = typeof image === 'string' ? [] : [image.morph, image.offset, image.sizeLimit];
  const known = uuidOf(own, [...cut, options.snapshot, options.disk]);
  const uuid = options.uuid?.toLowerCase() ?? (options.ephemeral ? uuidFrom(known, place) : known);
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
  const record = readRecord(layer);
  if (!layer.parent || !record || !layer.state?.base) return;
  await layer.keepState?.(storedForm(await refreshed(record, layer.parent)).state);
}
