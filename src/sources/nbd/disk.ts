// An export as a disk of its own, with no cache or retries: for the bridge, and for writing.
import { Semaphore } from 'async-mutex';
import { Barrier } from '../../disk/barrier.js';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk, Extent, WritableDisk } from '../../disk/disk.js';
import { explain, hasCode, serverFailure, VdmountError } from '../../base/error.js';
import { joinAll, writeZeros } from '../../disk/io.js';
import { alignDown, alignUp } from '../../base/units.js';
import type { Connection } from './connection.js';
import { COMMAND, EXPORT_FLAG } from './layout.js';
import type { Link } from './link.js';
import { read, status, widen } from './queries.js';

const MAX_WRITES = 1024;

/** Whatever went wrong with the connection, the user of the disk sees EIO. */
function failure(link: Link, error: unknown, image: string, offset?: number): VdmountError {
  const found = explain(link.cause?.(error) ?? error, { image, offset });
  if (hasCode(found, 'ENOSPC')) return found;
  return serverFailure(found.reason, { image: found.image, offset: found.offset, cause: found });
}

export function exportDisk(link: Link, label: string, signal?: AbortSignal): Disk {
  return {
    size: link.terms.size,
    async read(into, offset) {
      try {
        await read(await link.connection(signal), into, offset, signal);
      } catch (error) {
        throw failure(link, error, label, offset);
      }
    },
    async *extents(offset, length): AsyncIterable<Extent> {
      try {
        for (const end = offset + length; offset < end;) {
          for (const extent of await status(await link.connection(signal), offset, end - offset, signal)) {
            offset += extent.length;
            yield { ...extent, at: undefined };
          }
        }
      } catch (error) {
        throw failure(link, error, label, offset);
      }
    },
    close: async () => link.close(),
  };
}

function send(connection: Connection, data: Buffer, offset: number): Promise<void> {
  const work: Promise<void>[] = [];
  for (let done = 0; done < data.length; done += connection.terms.maximum) {
    const part = data.subarray(done, done + connection.terms.maximum);
    work.push(
      connection.change({ command: COMMAND.write, offset: offset + done, length: part.length }, part),
    );
  }
  return joinAll(work);
}

/**
 * A connection that ends with changes unflushed may have taken them with it, so no other takes
 * its place: every later call fails. One that ends with nothing at stake is made again.
 */
export function writableExportDisk(link: Link, label: string): WritableDisk {
  if (link.terms.flags & EXPORT_FLAG.readOnly) {
    throw new VdmountError('EROFS', 'the export is read-only; use --overlay', { image: label });
  }
  let atStake: Connection | undefined;
  let started = 0;
  let finished = 0;
  const guarded: Link = { ...link, connection: (signal) => atStake ?? link.connection(signal) };
  const readable = exportDisk(guarded, label);
  // Filling up a partial block takes every place, so that no other write to it can be undone.
  const places = new Semaphore(MAX_WRITES);

  const barrier = new Barrier(async () => {
    const covered = finished;
    if (atStake && atStake.terms.flags & EXPORT_FLAG.flush) {
      await atStake.change({ command: COMMAND.flush, offset: 0, length: 0 });
    } else if (atStake?.failure) {
      throw atStake.failure;
    }
    if (started === covered) atStake = undefined;
  });

  async function change(offset: number, act: (connection: Connection) => Promise<void>): Promise<void> {
    started++;
    try {
      await act((atStake ??= await link.connection()));
    } catch (error) {
      throw failure(link, error, label, offset);
    } finally {
      finished++;
      barrier.touch();
    }
  }

  function write(connection: Connection, data: Buffer, offset: number): Promise<void> {
    const [start, end] = widen(connection, offset, data.length);
    if (connection.terms.minimum === 1 || data.length === 0) return send(connection, data, offset);
    if (end - start === data.length) return places.runExclusive(() => send(connection, data, offset));
    const patch = async (blocks: Buffer): Promise<void> => {
      await read(connection, blocks, start);
      data.copy(blocks, offset - start);
      await send(connection, blocks, start);
    };
    return places.runExclusive(() => withBuffer(end - start, patch), MAX_WRITES);
  }

  async function zero(connection: Connection, offset: number, length: number): Promise<void> {
    const { minimum, maximumZeroing, flags } = connection.terms;
    const plain = { write: (data: Buffer, at: number) => write(connection, data, at) };
    const [start, end] = [alignUp(offset, minimum), alignDown(offset + length, minimum)];
    if (!(flags & EXPORT_FLAG.writeZeroes) || start >= end) return writeZeros(plain, offset, length);
    await writeZeros(plain, offset, start - offset);
    await writeZeros(plain, end, offset + length - end);
    for (let at = start; at < end; at += maximumZeroing) {
      const request = {
        command: COMMAND.writeZeroes,
        offset: at,
        length: Math.min(maximumZeroing, end - at),
      };
      await places.runExclusive(() => connection.change(request));
    }
  }

  const flush = (): Promise<void> =>
    barrier.wait().catch((error: unknown) => Promise.reject(failure(link, error, label)));

  return {
    ...readable,
    write: (data, offset) => change(offset, (connection) => write(connection, data, offset)),
    zero: (offset, length) =>
      change(offset, async (connection) => {
        // Most of QEMU's formats would allocate space for zeros that are zeros already.
        for await (const extent of readable.extents(offset, length)) {
          if (extent.kind === 'data') await zero(connection, extent.offset, extent.length);
        }
      }),
    flush,
    close: () => flush().finally(() => link.close()),
  };
}
