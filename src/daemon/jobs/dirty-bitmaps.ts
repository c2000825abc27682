// A served qcow2's dirty bitmaps, for NBD's block status. Each answer shows every write that was acknowledged before it.
import type { Marks } from '../../disk/marks.js';
import { flawOf, readBitmaps, readMarks } from '../../formats/qcow2/metadata/bitmaps.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import type { MetaContext } from '../../sources/nbd/server/export.js';
import { editorOf } from './job-work.js';
import type { Jobs } from './jobs.js';

function contextOf(marksOf: (start: number, end: number) => Promise<Marks>): MetaContext {
  return async function* (offset, length) {
    const end = offset + length;
    const marks = await marksOf(offset, end);
    while (offset < end) {
      const run = marks.runAt(offset, end);
      yield { length: run.end - offset, state: Number(run.marked) };
      offset = run.end;
    }
  };
}

/** Only those that have missed no change, by name. */
export async function dirtyBitmapsOf(jobs: Jobs): Promise<Map<string, MetaContext>> {
  const editor = editorOf(jobs);
  if (editor) {
    const names = await editor.soundBitmaps();
    return new Map(names.map((name) => [name, contextOf((start, end) => editor.marksOf(name, start, end))]));
  }
  const { layer } = jobs.image;
  // Where QEMU writes for us, the stored bits are behind.
  if (layer.format !== 'qcow2' || jobs.guest) return new Map();
  const { header } = await readHeader(layer.file);
  const sound = (await readBitmaps(layer.file, header)).filter((bitmap) => !flawOf(bitmap, header));
  return new Map(
    sound.map((bitmap) => [
      bitmap.name,
      contextOf((start, end) => readMarks(layer.file, header, bitmap, { start, end })),
    ]),
  );
}
