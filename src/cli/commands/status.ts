import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { VdmountError } from '../../base/error.js';
import type { Counters } from '../../base/report.js';
import { jsonOf, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import type { JobReport } from '../../daemon/jobs/protocol.js';
import { canonicalMountpoint, localName } from '../../daemon/request/mountpoint.js';
import { mountStatus, type Status } from '../../daemon/control/status.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';

const WATCH_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

const NOTES: Partial<Record<Status['state'], string>> = {
  detached: 'unmounted while in use, or in another mount namespace',
  stale: 'its process has died; "vdmount unmount" or the next mount clears it',
  unreachable: "its process does not answer, or is another user's",
};

/** The look before this one. */
interface Earlier {
  all: Status[];
  seconds: number;
}

function describeJob({ command, targets = [], pid, since, bytesRead }: JobReport): string {
  const into = targets.length > 0 ? ` into ${targets.join(', ')}` : '';
  return `${command}${into} (process ${pid}, since ${since}, ${formatSize(bytesRead)} read)`;
}

function shareText({ bytes, total }: NonNullable<Status['local']>): string {
  return `${formatSize(bytes)} of ${formatSize(total)} (${total > 0 ? Math.floor((100 * bytes) / total) : 100}%)`;
}

function describe(status: Status, earlier?: Earlier): string {
  const { state, pid, counters, chain = [] } = status;
  const before = earlier?.all.find((other) => other.pid === pid)?.counters;
  function bytes(key: keyof Counters): string | undefined {
    const rate =
      counters && before && formatSize(Math.round((counters[key] - before[key]) / earlier.seconds));
    return counters && formatSize(counters[key]) + (rate ? ` (${rate}/s)` : '');
  }
  const rows = [
    ['state', NOTES[state] ? `${state}: ${NOTES[state]}` : state],
    ['process', pid && `${pid}, since ${status.since}${status.transport ? `, on ${status.transport}` : ''}`],
    ['view', status.view && `${status.view}, ${status.writable ? 'writable' : 'read-only'}`],
    ['files', status.files?.join(', ')],
    ['uuid', status.uuid],
    ['source', chain.length === 0 ? status.source : undefined],
    ...chain.map(({ location, format, size }, depth) => [
      depth === 0 ? 'chain' : '',
      `${location} (${format}, ${formatSize(size)})`,
    ]),
    ...(status.jobs ?? []).map((job) => ['job', describeJob(job)]),
    ['read', bytes('bytesRead')],
    ['written', bytes('bytesWritten')],
    ['fetched', bytes('bytesFetched')],
    ['local', status.local && shareText(status.local)],
    ['cache hits', counters?.cacheHits],
    ['retries', counters?.retries],
    ['errors', counters?.errors],
    ['log', status.log],
  ];
  const lines = rows
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `  ${String(name).padEnd(12)}${value}`);
  return `${[status.mountpoint, ...lines].map(printable).join('\n')}\n`;
}

async function show(
  name: string | undefined,
  { output, watch }: OutputFlags & { watch?: boolean },
): Promise<void> {
  const json = output === 'json';
  const mountpoint = name === undefined ? undefined : canonicalMountpoint(localName(name));
  let last: { all: Status[]; at: number } | undefined;
  do {
    if (last) await sleep(WATCH_MS);
    const [all, at] = [await mountStatus(mountpoint), performance.now()];
    if (mountpoint && all.length === 0) {
      if (last) return;
      throw new VdmountError('ENOENT', 'vdmount has nothing mounted here', { image: printable(mountpoint) });
    }
    const earlier = last && { all: last.all, seconds: (at - last.at) / 1000 };
    const text = json
      ? `${jsonOf(mountpoint ? all[0] : all, watch ? 0 : 2)}\n`
      : all.map((status) => describe(status, earlier)).join('\n') || 'Nothing is mounted.\n';
    process.stdout.write((watch && !json && process.stdout.isTTY ? CLEAR_SCREEN : '') + text);
    if (mountpoint && !watch && all[0]!.state !== 'serving') process.exitCode = 1;
    last = { all, at };
  } while (watch);
}

export function command(): Command {
  return addOutputFlags(new Command('status'), 'print JSON: an object for one mountpoint, else an array')
    .summary('show the mounts and their counters')
    .description('Show all mounts, or one. Exits 1 if the one named is not being served.')
    .argument('[mountpoint]')
    .option('--watch', 'print again every second, with rates')
    .action(show);
}
