import type { ViewContext, ViewFiles } from './view.js';

/** The disk as it is. An uncompressed DMG is the same bytes under another name. */
export function rawView({ disk, name }: ViewContext): ViewFiles {
  return { entries: [{ name, disk }], data: { of: name, offset: 0 } };
}
