// Serves our disks to QEMU over NBD, read-only. So QEMU reads any source, and opens none itself.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { newCounters } from '../../base/report.js';
import type { Disk } from '../../disk/disk.js';
import { ExportServer } from '../nbd/server/index.js';

export interface Feed {
  /** Why a read has failed since the last call, if one has. QEMU passes on only that it did. */
  takeFault(): unknown;
  /** Resolves once no disk is in use. */
  close(): Promise<void>;
}

/** Each disk is the export of its name. `path` must lie in a folder that only we can enter. */
export async function startFeed(path: string, disks: Record<string, Disk>): Promise<Feed> {
  let fault: unknown;
  const server = new ExportServer({
    exports: Object.entries(disks).map(([name, disk]) => ({ name, disk })),
    counters: newCounters(),
    failed(error) {
      fault = error;
      return 'EIO';
    },
    // A graph has a connection for each file of a chain.
    limits: { connections: Infinity },
  });
  const listener = createServer({ pauseOnConnect: true }, (socket) => server.accept(socket));
  await once(listener.listen(path), 'listening');
  return {
    takeFault() {
      const taken = fault;
      fault = undefined;
      return taken;
    },
    close() {
      listener.close();
      return server.close();
    },
  };
}
