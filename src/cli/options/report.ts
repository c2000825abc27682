// What `verify` and `convert` share to make a record of their work.
import { InvalidArgumentError, Option } from 'commander';
import { digestNamed, DIGESTS, type Digest } from '../../commands/checksums/digests.js';
import { AUDIT_OPTIONS } from '../../options/mount.js';
import { flagOf } from './flags.js';

export function digestOption(help: string): Option {
  const option = new Option('-d, --digest <names>', `${help}: ${DIGESTS.join(',')}`);
  return option.argParser((text, earlier: Digest[] = []) => {
    const names = text.split(',').map(digestNamed);
    if (names.every((name) => name !== undefined)) return [...earlier, ...names];
    throw new InvalidArgumentError(`Known are ${DIGESTS.join(', ')}.`);
  });
}

export function auditOption(): Option {
  return flagOf('audit', { ...AUDIT_OPTIONS.audit, help: 'append a record and the report, as JSON lines' });
}

export const row = (label: string, value: string): string => `${label.padEnd(9)}${value}`;
