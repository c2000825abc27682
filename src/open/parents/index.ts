// Opens the parent that a format asks for, as the child remembers it.
import { unsupported } from '../../base/error.js';
import { pasteable, printable } from '../../base/text.js';
import type { ParentRequest } from '../../formats/format.js';
import { mayBeWritten } from '../../sources/file/write-bit.js';
import { describe } from '../../sources/location.js';
import { expectCachedBase } from '../backing/cached-base.js';
import { publicName } from '../backing/public-name.js';
import { formatToOpen, requestedRecord, withSecrets, type BaseRecord } from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import type { Trials } from '../target.js';
import { findParent } from './find.js';
import type { Descent, ExpectedParent } from './follow.js';
import { acquit } from './proof.js';

const MAX_CHAIN = 1000;

/** Only a qcow2 that can be written has a place for consent, and a name with a secret in it cannot be shown. */
function consentCommand(
  { child: { location }, file }: Descent,
  { state }: ParentRequest,
  record: BaseRecord,
): string | undefined {
  const { name, stack, fingerprint } = record;
  if (!state || !mayBeWritten(location, file) || stack || printable(publicName(name)) !== name)
    return undefined;
  const flags = ['-u', ...(fingerprint ? ['--accept-base'] : []), '-b', name];
  return ['vdmount', 'rebase', ...flags, describe(location)].map(pasteable).join(' ');
}

export async function openParent(descent: Descent, request: ParentRequest): Promise<OpenLayer> {
  const { session, child } = descent;
  if (child.children.length + 1 >= MAX_CHAIN)
    throw unsupported(`the chain is more than ${MAX_CHAIN} images deep`);
  const stored = requestedRecord(request);
  // A remote image must not be able to draw out the user's secrets for its server.
  const record = child.location.kind === 'file' ? await withSecrets(stored) : stored;
  expectCachedBase(session, record);
  const trials: Trials = new Map();
  const expected: ExpectedParent = {
    format: formatToOpen(record),
    disk: record.disk,
    firstRules: record.firstRules,
    options: child.options,
    consent: record.consent,
    consentCommand: consentCommand(descent, request, record),
    trials: request.identifies || record.fingerprint || child.trials ? trials : undefined,
  };
  const names = request.names.map((name, index) => (index === 0 ? record.name : name));
  const parent = await (record.stack
    ? (await import('./stack.js')).openStack(descent, record.stack, expected)
    : findParent(descent, { ...request, names }, expected));
  await acquit(trials, parent, request, record);
  for (const [layer, refusal] of trials) {
    if (!child.trials) throw refusal;
    child.trials.set(layer, refusal);
  }
  return parent;
}
