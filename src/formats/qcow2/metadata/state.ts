// vdmount's own header extension: a version, flags, and JSON. Keys that we do not know are kept.
import { damaged, unsupported } from '../../../base/error.js';
import { SECTOR } from '../../../base/units.js';
import { chsFrom, chsText, spanning, type Geometry } from '../../../disk/geometry.js';
import type { OverlayState } from '../../format.js';
import { HeaderFullError, type HeaderStore } from './header-store.js';
import { extensionOf, withExtension, type Header } from './header.js';
import { withLog } from './log-place.js';
import { EXTENSION, STATE_HEAD, STATE_MAY_LEAK, STATE_VERSION, STATE_VERSION_OF_VOLUME } from '../layout.js';

const TYPES = {
  uuid: 'string',
  size: 'number',
  geometry: 'object',
  containers: 'object',
  base: 'object',
  inputs: 'object',
  backup: 'object',
  backedUp: 'object',
};

/** The lowest that can express the state, so that older readers open all that they can. */
function versionOf({ inputs }: OverlayState): number {
  return inputs && 'volume' in inputs ? STATE_VERSION_OF_VOLUME : STATE_VERSION;
}

function stateIn(data: Buffer): OverlayState | undefined {
  try {
    const state = JSON.parse(data.toString('utf8', STATE_HEAD.size)) as Record<string, unknown>;
    const sound = Object.entries(TYPES).every(
      ([key, type]) => !(key in state) || (state[key] !== null && typeof state[key] === type),
    );
    return sound ? state : undefined;
  } catch {
    return undefined;
  }
}

function parse(header: Header): { flags: number; state: OverlayState } {
  const data = extensionOf(header, EXTENSION.state);
  if (!data) return { flags: 0, state: {} };
  const { version, flags } = STATE_HEAD.read(data);
  const state = stateIn(data);
  if (version !== versionOf(state ?? {}))
    throw unsupported(`a newer vdmount wrote this overlay (state version ${version})`);
  if (!state) throw damaged("vdmount's header extension is damaged");
  return { flags, state };
}

function encode(header: Header, flags: number, state: OverlayState): Header {
  const head = STATE_HEAD.write(Buffer.alloc(STATE_HEAD.size), { version: versionOf(state), flags });
  return withExtension(header, EXTENSION.state, Buffer.concat([head, Buffer.from(JSON.stringify(state))]));
}

export function stateOf(header: Header): OverlayState {
  return parse(header).state;
}

/** A key that is set to undefined is removed. */
export function withState(header: Header, changes: OverlayState): Header {
  const { flags, state } = parse(header);
  return encode(header, flags, { ...state, ...changes });
}

/** The state's `size` for a disk of this size. */
export function exactSize(size: number): number | undefined {
  return size % SECTOR === 0 ? undefined : size;
}

/** The state's `geometry`, since qcow2 has no field for one. */
export function storedGeometry({ physical, bios }: Geometry = {}, size: number): OverlayState['geometry'] {
  if (!physical && !bios) return undefined;
  return { physical: physical && chsText(physical), bios: bios && chsText(bios), size };
}

/** A disk that was resized since keeps its heads and sectors. */
export function geometryIn({ geometry }: OverlayState, size: number): Geometry | undefined {
  if (!geometry) return undefined;
  const [physical, bios] = [geometry.physical, geometry.bios].map((text) => {
    const chs = typeof text === 'string' ? chsFrom(text) : undefined;
    return chs && geometry.size !== size ? spanning(size, chs) : chs;
  });
  return { physical, bios };
}

export function mayLeak(header: Header): boolean {
  return (parse(header).flags & STATE_MAY_LEAK) !== 0;
}

/** A write log's clusters are among the leaks, so its extension goes with the mark. */
function withMayLeak(header: Header, value: boolean): Header {
  const { flags, state } = parse(header);
  if (value) return encode(header, flags | STATE_MAY_LEAK, state);
  return encode(withLog(header, undefined), flags & ~STATE_MAY_LEAK, state);
}

/** A header with no room for the mark costs only this: what a crash leaks stays leaked until a check. */
export async function markMayLeak(store: HeaderStore, value: boolean): Promise<void> {
  if (mayLeak(store.header) === value) return;
  await store
    .update((header) => withMayLeak(header, value))
    .catch((error: unknown) => {
      if (!(error instanceof HeaderFullError)) throw error;
    });
}
