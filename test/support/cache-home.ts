// Keeps what the tests unpack out of the user's own cache.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export function setup() {
  const cache = (process.env.XDG_CACHE_HOME = mkdtempSync(join(tmpdir(), 'vdmount-test-cache-')));
  process.env.XDG_STATE_HOME = join(cache, 'state');
  return () => rmSync(cache, { recursive: true, force: true });
}
