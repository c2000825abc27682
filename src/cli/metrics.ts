// The status of mounts in Prometheus's text exposition format.
import { CONDITIONS } from '../base/health.js';
import type { Counters } from '../base/report.js';
import type { Status } from '../daemon/control/status.js';

type Labels = Record<string, string | undefined>;
/** A value that is not known gives no line. */
type Samples = number | undefined | [Labels, number | undefined][];
type Metric = [name: string, help: string, samples: (status: Status) => Samples];

const seconds = (time?: string): number | undefined => (time ? Date.parse(time) / 1000 : undefined);

function counted(key: keyof Counters): Metric[2] {
  return ({ counters }) => counters?.[key];
}

function ofOverlays(key: 'size' | 'free'): Metric[2] {
  return ({ overlays = [] }) =>
    overlays.map((overlay, index) => [{ overlay: `${index + 1}`, location: overlay.location }, overlay[key]]);
}

/** Those whose names end in `_total` are counters, and the others gauges. */
const METRICS: Metric[] = [
  ['healthy', 'Whether it is being served, with nothing wrong.', ({ state }) => Number(state === 'serving')],
  [
    'info',
    'Its state, view and transport.',
    ({ state, view, transport }) => [[{ state, view, transport }, 1]],
  ],
  [
    'condition',
    'Whether this condition holds.',
    ({ conditions }) =>
      Object.keys(conditions ? CONDITIONS : {}).map((condition) => [
        { condition },
        Number(conditions!.some(({ kind }) => kind === condition)),
      ]),
  ],
  ['start_time_seconds', 'When its process started, since the epoch.', ({ since }) => seconds(since)],
  ['read_bytes_total', 'Bytes that consumers have read.', counted('bytesRead')],
  ['written_bytes_total', 'Bytes that consumers have written.', counted('bytesWritten')],
  ['fetched_bytes_total', 'Bytes received from servers.', counted('bytesFetched')],
  ['cache_hits_total', 'Reads of remote data that needed no server.', counted('cacheHits')],
  ['retries_total', 'Requests to servers that were repeated.', counted('retries')],
  ['errors_total', 'Requests of consumers that failed.', counted('errors')],
  [
    'last_error_time_seconds',
    'When the last error was, since the epoch.',
    ({ lastError }) => seconds(lastError?.time),
  ],
  ['waiting_reads', 'Reads that have not been answered yet.', ({ waitingReads }) => waitingReads?.count],
  [
    'longest_wait_seconds',
    'How long the oldest of them has waited.',
    ({ waitingReads }) => waitingReads?.longestSeconds,
  ],
  ['overlay_size_bytes', 'The room that an overlay takes.', ofOverlays('size')],
  ['overlay_free_bytes', "The free room in an overlay's file system.", ofOverlays('free')],
  ['overlay_limit_bytes', 'The value of --overlay-limit.', ({ overlayLimit }) => overlayLimit?.bytes],
  [
    'overlay_limit_used_bytes',
    'How much counts towards --overlay-limit.',
    ({ overlayLimit }) => overlayLimit?.used,
  ],
  ['remote_size_bytes', "The size of the image's remote files.", ({ local }) => local?.total],
  ['remote_cached_bytes', 'How much of them --remote-cache holds.', ({ local }) => local?.bytes],
  ['jobs', 'Running jobs, such as backups.', ({ jobs }) => jobs?.length],
];

function labelText(labels: Labels): string {
  const escaped = (value: string): string => value.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');
  return Object.entries(labels)
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}="${escaped(value)}"`))
    .join(',');
}

export function metricsOf(all: Status[]): string {
  // No two series may have the same labels. Of several at one place, the first is the one that can be seen.
  const distinct = all.filter(
    ({ mountpoint }, index) => all.findIndex((other) => other.mountpoint === mountpoint) === index,
  );
  return METRICS.map(([suffix, help, samplesOf]) => {
    const name = `vdmount_${suffix}`;
    const lines = distinct.flatMap((status) => {
      const samples = samplesOf(status);
      return (Array.isArray(samples) ? samples : [[{}, samples] as const])
        .filter(([, value]) => value !== undefined)
        .map(
          ([labels, value]) =>
            `${name}{${labelText({ mountpoint: status.mountpoint, ...labels })}} ${value}\n`,
        );
    });
    const type = name.endsWith('_total') ? 'counter' : 'gauge';
    return lines.length === 0 ? '' : `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join('')}`;
  }).join('');
}
