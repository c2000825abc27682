// The log holds metadata writes that may not have reached their places. They are laid over the file in
// memory, and the file stays as it is.
import { concat, fromBytes, slice, zeros } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported, type VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { toNumber, type RecordOf } from '../../base/struct.js';
import { formatSize, MiB } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import {
  ALIGNMENT,
  DATA_DESCRIPTOR,
  DATA_SECTOR,
  hasValidChecksum,
  LOG_ENTRY,
  LOG_SECTOR,
  ZERO_DESCRIPTOR,
  type Header,
} from './layout.js';

/** Hyper-V's logs have 1 MiB. */
const MAX_LOG_SIZE = 16 * MiB;
const MAX_WRITES = 16_384;

interface LogEntry extends RecordOf<typeof LOG_ENTRY> {
  at: number;
  bytes: Buffer;
}

interface Write {
  offset: number;
  content: Disk;
}

/** An entry's descriptors, each with its data sector if it is for data. */
function* descriptorsOf({ bytes, descriptors }: LogEntry): Iterable<[descriptor: Buffer, sector?: Buffer]> {
  const end = LOG_ENTRY.size + descriptors * ZERO_DESCRIPTOR.size;
  let next = Math.ceil(end / LOG_SECTOR) * LOG_SECTOR;
  for (let at = LOG_ENTRY.size; at < end; at += ZERO_DESCRIPTOR.size) {
    const descriptor = bytes.subarray(at, at + ZERO_DESCRIPTOR.size);
    yield hasMagic(descriptor, 'desc')
      ? [descriptor, bytes.subarray(next, (next += LOG_SECTOR))]
      : [descriptor];
  }
}

/** Whether every part of the entry was written with it, and is not left over from an older one. */
function isWhole(entry: LogEntry): boolean {
  for (const [descriptor, sector] of descriptorsOf(entry)) {
    if (!(sector || hasMagic(descriptor, 'zero')) || descriptor.length < ZERO_DESCRIPTOR.size) return false;
    if (descriptor.readBigUInt64LE(ZERO_DESCRIPTOR.offsetOf('sequence')) !== entry.sequence) return false;
    if (!sector) continue;
    if (!hasMagic(sector, 'data')) return false;
    const { sequenceHigh, sequenceLow } = DATA_SECTOR.read(sector);
    if (((BigInt(sequenceHigh) << 32n) | BigInt(sequenceLow)) !== entry.sequence) return false;
  }
  return hasValidChecksum(entry.bytes, 'loge');
}

/** The valid entries of the ring, by their place in it. Nothing if none was even begun. */
function entriesOf(log: Buffer, guid: Buffer): Map<number, LogEntry> | undefined {
  const starts = [];
  for (let at = 0; at < log.length; at += LOG_SECTOR) if (hasMagic(log, 'loge', at)) starts.push(at);
  // A writer sets the log's GUID before it writes the first entry, and may have stopped in between.
  if (!starts.some((at) => LOG_ENTRY.read(log, at).logGuid.equals(guid))) return undefined;
  const entries = new Map<number, LogEntry>();
  for (const [index, at] of starts.entries()) {
    const head = LOG_ENTRY.read(log, at);
    // An entry has been overwritten if another starts inside it. So no byte is checked twice.
    const room = (starts[index + 1] ?? starts[0]! + log.length) - at;
    if (!head.logGuid.equals(guid) || head.sequence === 0n) continue;
    if (head.length === 0 || head.length > room || head.length % LOG_SECTOR !== 0) continue;
    const end = at + head.length;
    const bytes =
      end <= log.length ? log.subarray(at, end) : Buffer.concat([log.subarray(at), log], head.length);
    const entry = { ...head, at, bytes };
    if (isWhole(entry)) entries.set(at, entry);
  }
  return entries;
}

/** The newest run of consecutive entries that reaches back to its last one's tail, oldest first. */
function activeSequence(entries: Map<number, LogEntry>, logSize: number): LogEntry[] {
  const follower = (entry: LogEntry): LogEntry | undefined => {
    const next = entries.get((entry.at + entry.length) % logSize);
    return next?.sequence === entry.sequence + 1n ? next : undefined;
  };
  const newestFirst = [...entries.values()].sort((a, b) => Number(b.sequence - a.sequence));
  for (const head of newestFirst.filter((entry) => !follower(entry))) {
    const run = [];
    for (let entry = entries.get(head.tail); entry; entry = follower(entry)) run.push(entry);
    if (run.at(-1) === head) return run;
  }
  throw damaged('the log needs replaying, but some of its entries are damaged');
}

function writeOf(descriptor: Buffer, sector?: Buffer): Write {
  const fields = ZERO_DESCRIPTOR.read(descriptor);
  const offset = toNumber(fields.offset, 'an offset in the log');
  const length = sector ? LOG_SECTOR : toNumber(fields.length, 'a length in the log');
  if (offset % LOG_SECTOR !== 0 || length % LOG_SECTOR !== 0)
    throw damaged('a write in the log is not aligned');
  if (!sector) return { offset, content: zeros(length) };
  const { first, last } = DATA_DESCRIPTOR.read(descriptor);
  return { offset, content: fromBytes(Buffer.concat([first, DATA_SECTOR.read(sector).data, last])) };
}

/** The disk that results from `writes`, in order. The first covers all the others. */
function compose(writes: Write[]): Disk {
  const endOf = ({ offset, content }: Write): number => offset + content.size;
  const cuts = [...new Set(writes.flatMap((write) => [write.offset, endOf(write)]))].sort((a, b) => a - b);
  const places = new Map(cuts.map((cut, place) => [cut, place]));
  const owners = new Uint16Array(cuts.length - 1);
  writes.forEach((write, index) => owners.fill(index, places.get(write.offset), places.get(endOf(write))));
  return concat(
    Array.from(owners, (owner, place) => {
      const { offset, content } = writes[owner]!;
      return slice(content, cuts[place]! - offset, cuts[place + 1]! - cuts[place]!);
    }),
  );
}

/** Why the log that a header describes could not be replayed. That matters only if it is in use. */
export function logFault({ logOffset, logLength, logVersion }: Header): VdmountError | undefined {
  if (logVersion !== 0) return unsupported(`VHDX log version ${logVersion} is not supported`);
  const aligned = logOffset >= ALIGNMENT && logOffset % ALIGNMENT === 0 && logLength % ALIGNMENT === 0;
  return aligned ? undefined : damaged('the log is not aligned');
}

/** The file as it is once its log has been replayed, and how many entries that took. */
export async function replayLog(file: Disk, header: Header): Promise<{ file: Disk; entries: number }> {
  const { logOffset, logLength, logGuid } = header;
  const fault = logFault(header);
  if (fault) throw fault;
  if (logLength > MAX_LOG_SIZE) {
    throw unsupported(`the log needs replaying, and is larger than ${formatSize(MAX_LOG_SIZE)}`);
  }
  const entries = entriesOf(await readBytes(file, logOffset, logLength, 'the log'), logGuid);
  if (!entries) return { file, entries: 0 };

  const active = activeSequence(entries, logLength);
  const head = active.at(-1)!;
  if (head.flushedFileSize > file.size) {
    throw damaged(`the file is truncated: its log says that it had ${head.flushedFileSize} bytes`);
  }
  if (active.reduce((sum, entry) => sum + entry.descriptors, 0) > MAX_WRITES) {
    throw unsupported(`the log holds more than ${MAX_WRITES} writes`);
  }
  const writes = active.flatMap((entry) => Array.from(descriptorsOf(entry), (parts) => writeOf(...parts)));
  const size = writes.reduce(
    (most, { offset, content }) => Math.max(most, offset + content.size),
    Math.max(file.size, toNumber(head.lastFileSize, 'the file size in the log')),
  );
  const grown = { offset: 0, content: zeros(size) };
  return { file: compose([grown, { offset: 0, content: file }, ...writes]), entries: active.length };
}
