// Serves named disks as the exports of an NBD server.
import { Qcow2Writer } from '../formats/qcow2/write/writer.js';
import { addressFrom } from '../options/server.js';
import { handedDescriptors } from '../serve/nbd/activation.js';
import { exportsOf, type Traits } from '../serve/nbd/exports.js';
import { serveNbd } from '../serve/nbd/index.js';
import { checkSocketPath, guardFor, Listener } from '../serve/nbd/listener.js';
import { WritableFile } from '../sources/file/writable-file.js';
import { spell } from '../sources/location.js';
import { socketsFor } from './control/socket.js';
import type { Attachment, Frontend, Offer } from './frontend.js';
import type { Jobs } from './jobs/jobs.js';
import { placeOfServer } from './request/place.js';
import type { ServerRequest } from './request/server.js';

/** Encryption, or a format with no way to say "zeros", has to write them. */
function zeroesQuickly({ image: { layer } }: Jobs): boolean {
  const { disk, parent } = layer;
  return disk instanceof Qcow2Writer
    ? disk.store.header.version > 2 || !parent
    : disk instanceof WritableFile;
}

/** Of an export that is one of the process's disks, or else a partition or volume in the only one. */
function traitsOf(
  { entries, jobs: { byDisk } }: Offer,
  options: ServerRequest['options'],
  name: string,
): Traits {
  const own = byDisk.find(({ image }) => (image.file ?? entries[0]!.name) === name);
  if (!own) return { zeroesQuickly: !name.includes('/') && byDisk.every(zeroesQuickly) };
  // The bitmaps speak of the image's own disk, at its own offsets.
  if (options.snapshot !== undefined || options.addMbr) return { zeroesQuickly: zeroesQuickly(own) };
  return {
    zeroesQuickly: zeroesQuickly(own),
    bitmaps: async () => (await import('./jobs/dirty-bitmaps.js')).dirtyBitmapsOf(own),
  };
}

/** An address is listened on at once, since a port that the system picks is part of the place. A path waits for `attach`. */
export async function nbdFrontend({ options, server }: ServerRequest): Promise<Frontend> {
  const { socket, listen, tlsCertificates, tlsPsk } = options;
  const tls = (tlsCertificates ?? tlsPsk) !== undefined;
  const startTls = tls ? await (await import('../serve/nbd/tls.js')).loadTls(options) : undefined;
  const guard = guardFor(tls || server.insecure);
  const listeners =
    listen === undefined
      ? await Promise.all(handedDescriptors().map((fd) => Listener.onDescriptor(fd, guard)))
      : [await Listener.onAddress(addressFrom(listen)!, guard)];
  const place = placeOfServer(socket === undefined ? listeners[0]!.address : { socket });

  async function attach(offer: Offer): Promise<Attachment> {
    const exports = exportsOf(offer, (name) => traitsOf(offer, options, name));
    if (socket !== undefined) listeners.push(await Listener.onPath(place));
    const { ended, clients, retire, stop } = serveNbd({ ...offer, listeners, exports, startTls });
    return {
      transport: 'nbd',
      server: {
        uri: spell({ kind: 'nbd', server: listeners[0]!.address, exportName: '', tls }),
        exports: exports.map(({ name }) => name),
        state: () => ({ clients: clients(), listening: listeners.some(({ isReachable }) => isReachable) }),
        retire,
      },
      detached: ended,
      drained: ended,
      stop,
      abandon: async () => retire(),
    };
  }

  return {
    place,
    vacancy(ownSocket, log, signal) {
      if (socketsFor(place, [process.geteuid!()]).length < 2) return undefined;
      return import('./control/unmount.js').then(({ waitForMountpoint }) =>
        waitForMountpoint(place, ownSocket, log, signal),
      );
    },
    check: async () => void (socket !== undefined && (await checkSocketPath(place))),
    attach,
  };
}
