// Has QEMU open something, and connects to it.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Disk } from '../../disk/disk.js';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { openConnection, type Connection } from '../nbd/connection.js';
import { ALLOCATION_CONTEXT, DEPTH_CONTEXT } from '../nbd/layout.js';
import type { Link } from '../nbd/link.js';
import type { SourceContext } from '../source.js';
import { startChild, type Child } from './child.js';
import { startFeed, type Feed } from './feed.js';
import { Secrets, type BlockNode } from './secrets.js';

const STALL_S = 60;
const POLL_MS = 5;
/** How long a child that has hung up on us may take to say why. */
const LAST_WORDS_MS = 2000;
/** A socket's whole path must fit in 107 bytes. */
const MAX_TEMP_FOLDER = 70;

/** The locations that can hold a relative path. For any other, the child keeps no folder of the user's busy. */
const MAY_BE_RELATIVE = /^(json|fat|rbd):/;

export type { BlockNode };

export interface Launch {
  /** What to open: a name and its driver, or a graph. `feed` makes a node that reads one of our disks. */
  target: { name: string; driver: string } | ((feed: (disk: Disk) => BlockNode) => BlockNode);
  /** Stands for the target in messages. */
  label: string;
  secret?: { id: string; value: Buffer };
  writable?: boolean;
  /** Make each write durable before it is acknowledged. */
  writeThrough?: boolean;
  /** Tell what the image does not hold, as extents of the kind `hole`. */
  holes?: boolean;
}

function argumentsFor({ target, writable, writeThrough, holes }: Launch): string[] {
  return [
    writable ? '--discard=unmap' : '--read-only',
    `--cache=${writeThrough ? 'writethrough' : 'writeback'}`,
    ...(holes ? ['--allocation-depth'] : []),
    ...('driver' in target ? [`--format=${target.driver}`] : []),
  ];
}

async function connectTo(
  child: Child,
  socket: string,
  how: Launch,
  context: SourceContext,
): Promise<Connection> {
  // QEMU may be waiting for one of our own sources, which gives up first.
  const stallMs =
    1000 * (STALL_S + (typeof how.target === 'function' ? (context.options.retryFor ?? STALL_S) : 0));
  const contexts = [ALLOCATION_CONTEXT, ...(how.holes ? [DEPTH_CONTEXT] : [])];
  const options = {
    exportName: '',
    contexts,
    stallMs: Math.min(stallMs, 2 ** 30),
    patient: true,
    unfragmented: true,
  };
  for (const deadline = Date.now() + stallMs; ; await sleep(POLL_MS)) {
    try {
      return await openConnection({ socket }, options, context.signal);
    } catch (error) {
      context.signal.throwIfAborted();
      if (hasCode(error, 'ETIMEDOUT') || Date.now() > deadline) {
        throw new VdmountError('ETIMEDOUT', `QEMU did not open it within ${stallMs / 1000} s`);
      }
      if (hasCode(error, 'ECONNREFUSED') && child.outcome === undefined) continue;
      const reason = (await child.stop(LAST_WORDS_MS)) || explain(error).reason;
      throw new VdmountError(/Failed to get .* lock/.test(reason) ? 'EBUSY' : 'EIO', reason);
    }
  }
}

/** A container may have a read-only /tmp. */
async function socketFolder(): Promise<string> {
  const places = [resolve(tmpdir()), '/tmp', '/dev/shm', '/var/tmp'].filter(
    (place) => Buffer.byteLength(place) <= MAX_TEMP_FOLDER,
  );
  let failure: unknown;
  for (const place of places) {
    try {
      return await mkdtemp(join(place, 'vdmount-bridge-'));
    } catch (error) {
      failure ??= error;
    }
  }
  throw new VdmountError('EIO', `cannot make a folder in ${places[0]}: ${explain(failure).reason}`);
}

/** The link's one connection is never made again. Closing the link ends the child. */
export async function launch(how: Launch, context: SourceContext): Promise<Link> {
  const { target, label, writable = false } = how;
  const folder = await socketFolder();
  const [socket, feedSocket] = [join(folder, 'qemu'), join(folder, 'feed')];
  const disks: Record<string, Disk> = {};
  let feed: Feed | undefined;
  let child: Child | undefined;
  const stop = async (): Promise<string | undefined> => {
    const outcome = await child?.stop();
    await feed?.close();
    return outcome;
  };
  try {
    const nodeFor = (disk: Disk): BlockNode => {
      const name = String(Object.keys(disks).length);
      disks[name] = disk;
      return { driver: 'nbd', server: { type: 'unix', path: feedSocket }, export: name };
    };
    const secrets = new Secrets();
    if (how.secret) secrets.add(how.secret.id, how.secret.value);
    const name =
      'driver' in target
        ? secrets.takeFromName(target.name)
        : `json:${JSON.stringify(secrets.takeFromGraph(target(nodeFor)))}`;
    if (Object.keys(disks).length > 0) feed = await startFeed(feedSocket, disks);
    const running = (child = startChild({
      args: [...argumentsFor(how), ...secrets.arguments(), `--socket=${socket}`, '--', name],
      folder,
      writable,
      cwd: MAY_BE_RELATIVE.test(label) ? '.' : '/',
      input: secrets.masterKey,
      environment: secrets.environment,
      clean: (text) => text.replaceAll(name, () => label).replace(/json:\{.*\}/g, () => label),
      log: context.log,
    }));
    const connection = await connectTo(running, socket, how, context);
    if (how.holes && ![...connection.terms.contexts.values()].includes(DEPTH_CONTEXT)) {
      connection.close();
      throw new VdmountError('ENOTSUP', 'this QEMU does not tell what an image leaves to its parent');
    }
    running.logMessages();
    const stopped = (): string => `the bridge has stopped: ${running.outcome || 'QEMU is gone'}`;
    let isClosed = false;
    context.health.watch(async () => {
      if (connection.failure && !isClosed) context.health.note(label, 'reads-failing', stopped());
    });
    const cause = (error: unknown): unknown => {
      if (connection.failure && !hasCode(connection.failure, 'ETIMEDOUT', 'EPROTO')) {
        return new VdmountError('EIO', stopped());
      }
      const { code, reason } = explain(error);
      return feed?.takeFault() ?? new VdmountError(code, reason.replace('the NBD server', 'QEMU'));
    };
    return {
      terms: connection.terms,
      connection: () => connection,
      cause,
      async close() {
        isClosed = true;
        const wasRunning = !connection.failure;
        connection.close();
        const outcome = await stop();
        if (writable && wasRunning && outcome) throw new VdmountError('EIO', outcome, { image: label });
      },
    };
  } catch (error) {
    await stop();
    throw feed?.takeFault() ?? error;
  } finally {
    // Both sides are connected by now, so nothing is left for a crash to leave behind.
    await rm(folder, { recursive: true, force: true });
  }
}
