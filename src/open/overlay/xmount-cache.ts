// A cache file that xmount wrote, as an overlay. It stays in xmount's format, so either program can go on with it.
import { isResizable, type Disk } from '../../disk/disk.js';
import { paddedBytes } from '../../disk/io.js';
import type { Image } from '../../formats/format.js';
import { hasMagic } from '../../disk/sample.js';
import { SIGNATURE } from '../../formats/xmount-cache/layout.js';
import type { OpenLayer } from '../chain.js';

export async function isXmountCache(file: Disk): Promise<boolean> {
  return hasMagic(await paddedBytes(file, 0, SIGNATURE.length), SIGNATURE);
}

/**
 * If `file` is writable, so is the disk, and `keepState` stores changes to the state.
 * `view` is the name of the view that it is mounted as: xmount keeps a UUID for each.
 */
export async function openXmountCache(file: Disk, base: OpenLayer, view: string): Promise<Image> {
  const [{ openCache }, { inheritedState, readOwnState, stateKeeper }, { reserver, writableCache }] =
    await Promise.all([
      import('../../formats/xmount-cache/index.js'),
      import('../../formats/xmount-cache/state.js'),
      import('../../formats/xmount-cache/writer.js'),
    ]);
  const cache = await openCache(file, base.disk, `the xmount cache on ${base.label}`);
  const inherited = await inheritedState(file, cache.header, base.disk, view);
  const own = await readOwnState(file, cache.header);
  const state = {
    ...own.state,
    uuid: own.state.uuid ?? inherited.uuid,
    containers: { ...own.state.containers, ...inherited.containers },
  };
  if (!isResizable(file)) return { disk: cache.disk, state, qemuIncompatible: true };

  const reserve = reserver(file);
  const disk = await writableCache(cache, file, base.disk, reserve);
  return { disk, state, keepState: stateKeeper(file, own, reserve), qemuIncompatible: true };
}
