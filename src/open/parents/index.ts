// Opens the parent that a format asks for, and checks it against what the child remembers of it.
import { unsupported } from '../../base/error.js';
import type { SourceDisk } from '../../disk/disk.js';
import type { ParentRequest } from '../../formats/format.js';
import { expectCachedBase } from '../backing/cached-base.js';
import { checkBase } from '../backing/check-base.js';
import { formatToOpen, requestedRecord } from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import { findParent } from './find.js';
import type { Descent } from './follow.js';

const MAX_CHAIN = 1000;

export async function openParent(
  descent: Descent,
  file: SourceDisk,
  request: ParentRequest,
): Promise<OpenLayer> {
  const { session, child } = descent;
  if (child.children.length + 1 >= MAX_CHAIN)
    throw unsupported(`the chain is more than ${MAX_CHAIN} images deep`);
  const record = requestedRecord(request);
  expectCachedBase(session, record);
  const { location, options, covered = false } = child;
  const expected = {
    format: formatToOpen(record),
    disk: record.disk,
    covered: covered || record.fingerprint !== undefined,
    options,
  };
  const names = request.names.map((name, index) => (index === 0 ? record.name : name));
  const parent = await (record.stack
    ? (await import('./stack.js')).openStack(descent, record.stack, expected)
    : findParent(descent, { ...request, names }, expected));
  await checkBase(session, { location, record, modified: file.stats?.mtimeMs }, parent, covered);
  return parent;
}
