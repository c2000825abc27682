import { extname } from 'node:path';
import type { Log } from '../base/report.js';
import { printable } from '../base/text.js';
import type { ViewOptions } from '../options/view.js';
import { VIEWS } from './views/table.js';

/** Extensions that claim a format for which there is no view. */
const OTHER_FORMATS = /^\.(qcow2?|vhdx|e01)$/;

/** `--name` chooses no view. One who asks for `--out raw` may know that the bytes are what the name says. */
export function warnOfMisleadingName({ name = '', out }: ViewOptions, log: Log): void {
  const extension = extname(name).toLowerCase();
  const shown = VIEWS[out ?? 'raw'];
  const [view] = Object.entries(VIEWS).find(([, each]) => each.extension === extension) ?? [];
  if (out === 'raw' || extension === shown.extension || (!out && view === 'dmg')) return;
  if (!view && !OTHER_FORMATS.test(extension)) return;
  const advice = view ? `; for what its name says, pass --out ${view}` : '';
  log.warn({}, `${printable(name)} will hold the ${out ?? 'raw'} view${advice}`);
}
