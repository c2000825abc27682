// A fixed VHD: the disk, padded to whole sectors, then a footer.
import { alignUp, SECTOR } from '../../base/units.js';
import { FOOTER, footerGeometry, newFooter, seal, TYPE } from '../../formats/vhd/layout.js';
import { framed, padding } from './frame.js';
import { editableRecord, type EditableField } from './record.js';
import type { ViewContext, ViewFiles } from './view.js';

const at = FOOTER.offsetOf;

const EDITABLE: EditableField[] = [
  { start: at('features'), end: at('version') },
  { start: at('created'), end: at('originalSize'), own: true },
  { start: at('cylinders'), end: at('type'), lasts: 'geometry' },
  { start: at('checksum'), end: at('uuid'), lasts: 'mount' },
  { start: at('uuid'), end: at('savedState'), lasts: 'uuid', own: true },
  { start: at('savedState'), end: FOOTER.size },
];

export function vhdView(context: ViewContext): ViewFiles {
  const { disk, name, uuid, geometry } = context;
  const footer = editableRecord(context, {
    key: 'vhd',
    what: 'VHD footer',
    // No time of creation, so that the file is the same at every mount.
    computed: newFooter(disk.size, { type: TYPE.fixed, uuid, created: 0 }, geometry),
    editable: EDITABLE,
    seal: (bytes) => seal(FOOTER, bytes),
  });
  const file = framed(disk, { before: [], after: [padding(alignUp(disk.size, SECTOR) - disk.size), footer] });
  const stated = footerGeometry(disk.size, geometry);
  return {
    entries: [{ name, disk: file }],
    data: { of: name, offset: 0 },
    ownGeometry: stated === geometry?.physical ? undefined : stated,
  };
}
