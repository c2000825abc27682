// A file of a CD's sectors that starts with audio, or has no headers, bears no signature.
import { readBytes } from '../../disk/io.js';
import { SECTOR } from '../../base/units.js';
import { noteDoubt, type Candidate } from '../../wrappers/candidate.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import { isLaterSession, sectorsOf } from './bare.js';
import { ISO_NAME } from './probe.js';
import { sheetBeside } from './files.js';
import { MAX_SHEET_SIZE, RAW_SECTOR } from './layout.js';

/** Whether its later sectors, or a cue sheet beside it, show that it is no raw disk. */
export async function holdsTracks(candidate: Candidate): Promise<boolean> {
  const { file, name } = candidate;
  if (await isLaterSession(file)) return true;
  if (await layoutOf(file)) return false;
  if (await sectorsOf(file)) return true;
  if (ISO_NAME.test(name)) return false;
  const read = (path: string): Promise<Buffer | undefined> =>
    candidate.glance(path, (sheet) => readBytes(sheet, 0, Math.min(sheet.size, MAX_SHEET_SIZE), 'the sheet'));
  const isBin = /\.bin$/i.test(name);
  // Many disks are called .img, and a server is not asked about each.
  if ((isBin || file.size % SECTOR !== 0) && (await sheetBeside(candidate, read))) return true;
  if (isBin && file.size % RAW_SECTOR === 0 && file.size % SECTOR !== 0)
    noteDoubt(
      candidate,
      "its size is that of a CD's audio track, but it has no cue sheet, so it is read as a raw disk",
    );
  return false;
}
