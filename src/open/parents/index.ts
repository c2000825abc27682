// Opens the parent that a format asks for, as the child remembers it.
import { unsupported } from '../../base/error.js';
import type { ParentRequest } from '../../formats/format.js';
import { expectCachedBase } from '../backing/cached-base.js';
import { formatToOpen, requestedRecord } from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import { findParent } from './find.js';
import type { Descent } from './follow.js';

const MAX_CHAIN = 1000;

export async function openParent(descent: Descent, request: ParentRequest): Promise<OpenLayer> {
  const { session, child } = descent;
  if (child.children.length + 1 >= MAX_CHAIN)
    throw unsupported(`the chain is more than ${MAX_CHAIN} images deep`);
  const record = requestedRecord(request);
  expectCachedBase(session, record);
  const expected = {
    format: formatToOpen(record),
    disk: record.disk,
    options: child.options,
  };
  const names = request.names.map((name, index) => (index === 0 ? record.name : name));
  return record.stack
    ? (await import('./stack.js')).openStack(descent, record.stack, expected)
    : findParent(descent, { ...request, names }, expected);
}
