// Checks that an image's tables make sense, and mends a qcow2's refcounts.
import type { Disk } from '../../disk/disk.js';
import { explain, hasCode, unsupported } from '../../base/error.js';
import { pause } from '../../disk/io.js';
import { checkQcow2, type Findings } from '../../formats/qcow2/edit/check.js';
import { hasFeature, readHeader } from '../../formats/qcow2/metadata/header.js';
import { separateData } from '../../formats/qcow2/edit/repair.js';
import { openForChanges } from '../../formats/qcow2/log/index.js';
import { mayLeak } from '../../formats/qcow2/metadata/state.js';
import { formatNamed, wrapperNamed } from '../../formats/table.js';
import { describe } from '../../sources/location.js';
import { openDisks } from '../../exports/index.js';
import { namedTarget } from '../../open/target.js';
import { probeAt } from '../../open/probe.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { openLocalQcow2, readQcow2 } from '../edit/local-qcow2.js';
import { refuseOtherBase } from '../edit/untouched-disk.js';

export interface CheckOptions extends OpenOptions {
  /** `leaks` mends an image that has nothing worse. */
  repair?: 'leaks' | 'all';
  /** Told of each problem that is found. */
  tell?(kind: 'corruptions' | 'leaks', problem: string): void;
}

export interface CheckResult extends Partial<Findings> {
  format: string;
  /** False for a format that has nothing to check. */
  checked: boolean;
  corruptionsFixed?: number;
  leaksFixed?: number;
}

async function repairQcow2(
  session: Session,
  name: string,
  options: CheckOptions,
): Promise<Partial<CheckResult>> {
  const { repair, tell = () => {} } = options;
  const image = await openLocalQcow2(session, name, options);
  const store = await openForChanges(image.file, { repairing: repair === 'all' });
  const { header } = store;
  const before = await checkQcow2(image.file, header, tell, session.signal);
  // A leak on a flagged cluster counts as a corruption too, and a dirty image is always mended.
  const mendable =
    before.beyondRepair === 0 &&
    (repair === 'all' || before.corruptions === before.flagsOfLeaks || hasFeature(header, 'dirty'));
  const marked = hasFeature(header, 'dirty') || hasFeature(header, 'corrupt') || mayLeak(header);
  // Whoever opens an image for writing clears the autoclear bits that it does not know.
  if (!hasFeature(header, 'corrupt')) await store.dropUnknownFeatures();
  if (!mendable || (before.corruptions + before.leaks === 0 && !marked)) return before;
  await image.edit(separateData, { repairing: true });
  const after = await checkQcow2(image.file, (await readHeader(image.file)).header, () => {}, session.signal);
  return {
    ...after,
    corruptionsFixed: Math.max(0, before.corruptions - after.corruptions),
    leaksFixed: before.leaks - after.leaks,
  };
}

/** For formats without refcounts: every table entry must lead to a place in the file. */
async function walk(disk: Disk, session: Session, { tell }: CheckOptions): Promise<number> {
  let corruptions = 0;
  const note = (error: unknown): void => {
    session.signal.throwIfAborted();
    if (!hasCode(error, 'EIO')) throw error;
    corruptions++;
    tell?.('corruptions', explain(error).message);
  };
  try {
    for await (const { offset, length, kind, depth } of disk.extents(0, disk.size)) {
      await pause(session.signal);
      if (kind === 'data' && depth === 0) await disk.read(Buffer.alloc(1), offset + length - 1).catch(note);
    }
  } catch (error) {
    note(error);
  }
  return corruptions;
}

export function check(name: string, options: CheckOptions = {}): Promise<CheckResult> {
  return withSession(options, async (session) => {
    const target = namedTarget(session, name, options);
    try {
      const format = await probeAt(session, target.location, target.format);
      const { tell = () => {} } = options;
      if (format === 'qcow2') {
        await refuseOtherBase(session, name, options);
        const findings = await (options.repair
          ? repairQcow2(session, name, options)
          : readQcow2(session, target, (file, header) => checkQcow2(file, header, tell, session.signal)));
        return { ...findings, format, checked: true };
      }
      const wrapped = wrapperNamed(format) && (await openDisks(session, { image: name, options })).top;
      const found = { format: wrapped?.format ?? format };
      const reader = wrapped?.inner?.format ?? format;
      if (reader === 'raw' || !formatNamed(reader)) return { ...found, checked: false };
      if (options.repair) throw unsupported(`vdmount repairs only qcow2 images, not ${found.format}`);
      const { disk } = wrapped ?? (await openDisks(session, { image: name, options })).top;
      return { ...found, checked: true, corruptions: await walk(disk, session, options) };
    } catch (error) {
      throw explain(error, { image: describe(target.location) });
    }
  });
}
