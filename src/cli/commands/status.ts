import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { VdmountError } from '../../base/error.js';
import type { OverlayRoom } from '../../base/health.js';
import type { Counters } from '../../base/report.js';
import { jsonOf, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import type { WaitingReads } from '../../daemon/health/requests.js';
import type { JobReport } from '../../daemon/jobs/protocol.js';
import { typedPlace } from '../../daemon/request/place.js';
import type { ServedMedium } from '../../daemon/served-disk.js';
import { mountStatus, type Status } from '../../daemon/control/status.js';
import { metricsOf } from '../metrics.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';

const WATCH_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

const NOTES: Partial<Record<Status['state'], string>> = {
  detached: 'unmounted while in use, or in another mount namespace',
  stale: 'its process has died; "vdmount unmount" or the next mount clears it',
  unreachable: "its process does not answer, or is another user's",
};

const NO_SOCKET = 'it was ended while in use, or its socket was removed, so no new client can reach it';

/** The look before this one. */
interface Earlier {
  all: Status[];
  seconds: number;
}

function describeJob({ command, disk, targets = [], pid, since, bytesRead }: JobReport): string {
  const into = targets.length > 0 ? ` into ${targets.join(', ')}` : '';
  return `${command}${disk === undefined ? '' : ` of ${disk}`}${into} (process ${pid}, since ${since}, ${formatSize(bytesRead)} read)`;
}

function diskText({ file, writable, chain }: ServedMedium): string {
  const layers = chain.map(({ location }) => location).join(' on ');
  return `${file} (${formatSize(chain[0]!.size)}, ${writable ? 'writable' : 'read-only'}): ${layers}`;
}

function shareText({ bytes, total }: NonNullable<Status['local']>): string {
  return `${formatSize(bytes)} of ${formatSize(total)} (${total > 0 ? Math.floor((100 * bytes) / total) : 100}%)`;
}

function overlayText({ location, size, free }: OverlayRoom): string {
  const room = free === undefined ? '' : `, with ${formatSize(free)} free on its disk`;
  return `${location ? `${location}: ` : ''}${formatSize(size)}${room}`;
}

function waitingText({ count, longestSeconds }: WaitingReads): string {
  if (count === 0) return 'no reads';
  return `${count} ${count === 1 ? 'read' : 'reads'}, the longest for ${longestSeconds.toFixed(1)} s`;
}

function describe(status: Status, earlier?: Earlier): string {
  const { state, pid, counters, chain = [], disks, lastError, overlayLimit } = status;
  const before = earlier?.all.find((other) => other.pid === pid)?.counters;
  function bytes(key: keyof Counters): string | undefined {
    const rate =
      counters && before && formatSize(Math.round((counters[key] - before[key]) / earlier.seconds));
    return counters && formatSize(counters[key]) + (rate ? ` (${rate}/s)` : '');
  }
  const note = state === 'detached' && status.uri ? NO_SOCKET : NOTES[state];
  const rows = [
    ['state', note ? `${state}: ${note}` : state],
    ...(status.conditions ?? []).map(({ kind, message, since }) => [
      'condition',
      `${kind}: ${message}${since ? ` (since ${since})` : ''}`,
    ]),
    [
      'process',
      pid &&
        [pid, status.since && `since ${status.since}`, status.transport && `on ${status.transport}`]
          .filter(Boolean)
          .join(', '),
    ],
    ['view', status.view && `${status.view}, ${status.writable ? 'writable' : 'read-only'}`],
    [status.uri ? 'exports' : 'files', disks ? undefined : status.files?.join(', ')],
    ['uri', status.uri],
    ['clients', status.clients],
    ...(disks ?? []).map((disk) => ['disk', diskText(disk)]),
    ...(status.leftOut ?? []).map(({ member, reason }) => ['left out', `${member}: ${reason}`]),
    ['uuid', disks ? undefined : status.uuid],
    ['source', chain.length === 0 || disks ? status.source : undefined],
    ...(disks ? [] : chain).map(({ location, format, size }, depth) => [
      depth === 0 ? 'chain' : '',
      `${location} (${format}, ${formatSize(size)})`,
    ]),
    ...(status.overlays ?? []).map((overlay) => ['overlay', overlayText(overlay)]),
    ['limit', overlayLimit && shareText({ bytes: overlayLimit.used, total: overlayLimit.bytes })],
    ...(status.jobs ?? []).map((job) => ['job', describeJob(job)]),
    ['read', bytes('bytesRead')],
    ['written', bytes('bytesWritten')],
    ['fetched', bytes('bytesFetched')],
    ['local', status.local && shareText(status.local)],
    ['cache hits', counters?.cacheHits],
    ['retries', counters?.retries],
    ['errors', counters?.errors],
    ['last error', lastError && `${lastError.time}: ${lastError.message ?? lastError.code}`],
    ['waiting', status.waitingReads && waitingText(status.waitingReads)],
    ['log', status.log],
  ];
  const lines = rows
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `  ${String(name).padEnd(12)}${value}`);
  return `${[status.mountpoint, ...lines].map(printable).join('\n')}\n`;
}

async function show(
  name: string | undefined,
  { output, watch, prometheus }: OutputFlags & { watch?: boolean; prometheus?: boolean },
): Promise<void> {
  const json = output === 'json';
  const mountpoint = name === undefined ? undefined : typedPlace(name);
  let last: { all: Status[]; at: number } | undefined;
  do {
    if (last) await sleep(WATCH_MS);
    const [all, at] = [await mountStatus(mountpoint, { check: true }), performance.now()];
    if (mountpoint && all.length === 0) {
      if (last) return;
      throw new VdmountError('ENOENT', 'vdmount has nothing mounted here', { image: printable(mountpoint) });
    }
    if (prometheus) return void process.stdout.write(metricsOf(all));
    const earlier = last && { all: last.all, seconds: (at - last.at) / 1000 };
    const text = json
      ? `${jsonOf(mountpoint ? all[0] : all, watch ? 0 : 2)}\n`
      : all.map((status) => describe(status, earlier)).join('\n') || 'Nothing is mounted.\n';
    process.stdout.write((watch && !json && process.stdout.isTTY ? CLEAR_SCREEN : '') + text);
    const isWell = mountpoint
      ? all[0]!.state === 'serving'
      : !all.some(({ conditions }) => conditions?.length);
    if (!watch && !isWell) process.exitCode = 1;
    last = { all, at };
  } while (watch);
}

export function command(): Command {
  return addOutputFlags(new Command('status'), 'print JSON: an object for one mountpoint, else an array')
    .summary('show the mounts, what is wrong with them, and their counters')
    .description(
      'Show all mounts, or one. Exits 1 if something is wrong with any, or if the one named is not being served.',
    )
    .argument('[mountpoint]')
    .option('--watch', 'print again every second, with rates')
    .addOption(
      new Option('--prometheus', 'print metrics for Prometheus, and exit 0 whatever they say').conflicts([
        'json',
        'output',
        'watch',
      ]),
    )
    .action(show);
}
